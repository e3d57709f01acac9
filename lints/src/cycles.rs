//! Finds the cycles among imports and describes them.

use std::collections::{BTreeMap, BTreeSet};

use crate::imports::Import;

/// The imports that lead from one node, a file or a module, to another.
type Graph<'a> = BTreeMap<(String, String), Vec<&'a Import<'a>>>;

pub(crate) fn describe(imports: &[Import]) -> Vec<String> {
    let (mut files, mut siblings) = (Graph::new(), Graph::new());
    for import @ Import { from, to, .. } in imports {
        let edge = (from.file.display().to_string(), to.file.display().to_string());
        files.entry(edge).or_default().push(import);
        // The paths part at two siblings, unless one module contains the other.
        if let Some(fork) = from.module.iter().zip(to.module).position(|(from, to)| from != to) {
            let edge = (from.module[..=fork].join("::"), to.module[..=fork].join("::"));
            siblings.entry(edge).or_default().push(import);
        }
    }
    let file_cycles = cycles(&files);
    let mut reports: Vec<_> = file_cycles.iter().map(|nodes| report("files", nodes, &files)).collect();
    for nodes in cycles(&siblings) {
        // Siblings that are single files have been reported above.
        let mut imports = edges_among(&nodes, &siblings).flat_map(|(_, imports)| imports);
        let is_node = |module: &[String]| nodes.contains(module.join("::").as_str());
        if !imports.all(|import| is_node(import.from.module) && is_node(import.to.module)) {
            reports.push(report("modules", &nodes, &siblings));
        }
    }
    reports
}

/// The largest sets of nodes in which each node leads to every other.
fn cycles<'a>(graph: &'a Graph) -> BTreeSet<BTreeSet<&'a str>> {
    let mut successors = BTreeMap::<&str, Vec<&str>>::new();
    for (from, to) in graph.keys() {
        successors.entry(from).or_default().push(to);
    }
    let reachable_from = |start| {
        let (mut reached, mut pending) = (BTreeSet::new(), vec![start]);
        while let Some(node) = pending.pop() {
            pending.extend(successors.get(node).into_iter().flatten().filter(|next| reached.insert(**next)));
        }
        reached
    };
    let reachable: BTreeMap<_, _> = successors.keys().map(|&node| (node, reachable_from(node))).collect();
    let leads_to = |from, to| reachable.get(from).is_some_and(|reached| reached.contains(to));
    let cycle_through =
        |node| reachable[node].iter().copied().filter(|other| leads_to(*other, node)).collect();
    reachable.keys().copied().filter(|node| leads_to(*node, *node)).map(cycle_through).collect()
}

fn edges_among<'a>(
    nodes: &BTreeSet<&str>,
    graph: &'a Graph,
) -> impl Iterator<Item = (&'a (String, String), &'a Vec<&'a Import<'a>>)> {
    graph.iter().filter(|((from, to), _)| nodes.contains(from.as_str()) && nodes.contains(to.as_str()))
}

fn report(kind: &str, nodes: &BTreeSet<&str>, graph: &Graph) -> String {
    let mut text = format!("A cycle of {} {kind}:\n", nodes.len());
    for ((from, to), imports) in edges_among(nodes, graph) {
        // Each importing file gets one line, with the line number of its first import.
        let mut by_file = BTreeMap::new();
        for import in imports {
            let (line, names) = by_file.entry(import.from.file).or_insert((import.line, BTreeSet::new()));
            *line = import.line.min(*line);
            names.insert(import.name.as_str());
        }
        for (file, (line, names)) in by_file {
            let module =
                if file.as_os_str() == from.as_str() { String::new() } else { format!(" in {from}") };
            text += &format!(
                "  {}:{line}{module} -> {to}: {}\n",
                file.display(),
                Vec::from_iter(names).join(", ")
            );
        }
    }
    text
}
