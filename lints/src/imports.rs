//! Resolves what each module mentions to the module that defines it.

use std::collections::BTreeMap;
use std::path::Path;

use crate::source::{Modules, Segments};

/// One mention, in one file, of an item that another file defines.
pub(crate) struct Import<'a> {
    pub(crate) from: Place<'a>,
    pub(crate) to: Place<'a>,
    pub(crate) name: String,
    pub(crate) line: usize,
}

pub(crate) struct Place<'a> {
    pub(crate) module: &'a [String],
    pub(crate) file: &'a Path,
}

pub(crate) fn find(modules: &Modules) -> Vec<Import<'_>> {
    let item = |scope: &[String], path: &[String]| match resolve(modules, scope, path, Want::Item, 0) {
        Some(Target::Item(module, name)) => Some((module, name)),
        _ => None,
    };
    let place = |path: &Segments| {
        let (module, contents) = modules.get_key_value(path).expect("paths resolve to known modules");
        Place { module, file: &contents.file }
    };
    let mut method_homes = BTreeMap::new();
    for (scope, module) in modules {
        for (impl_type, method) in &module.methods {
            method_homes.extend(item(scope, impl_type).map(|impl_type| ((impl_type, method), scope)));
        }
    }
    let mut imports = Vec::new();
    for (scope, module) in modules {
        for (path, line) in &module.paths {
            if let Some((home, name)) = item(scope, path) {
                imports.push(Import { from: place(scope), to: place(&home), name, line: *line });
            }
        }
        for (impl_type, method, line) in &module.self_calls {
            if let Some(home) = item(scope, impl_type).and_then(|ty| method_homes.get(&(ty, method))) {
                let name = format!("self.{method}()");
                imports.push(Import { from: place(scope), to: place(home), name, line: *line });
            }
        }
    }
    imports.retain(|import| import.from.file != import.to.file);
    imports
}

enum Target {
    Module(Segments),
    Item(Segments, String),
    OtherCrate,
}

/// What to prefer where a module and a function have one name.
#[derive(Clone, Copy, PartialEq)]
enum Want {
    Module,
    Item,
}

/// Ends the search where `use` items refer to one another, as in `use name::name`.
const MAX_DEPTH: usize = 8;

/// Follows `path` from the module `scope`. Segments after an item, such as a variant, are ignored.
fn resolve(modules: &Modules, scope: &[String], path: &[String], want: Want, depth: usize) -> Option<Target> {
    let mut module = scope.to_vec();
    for (index, name) in path.iter().enumerate() {
        match name.as_str() {
            "crate" => module.clear(),
            "super" => drop(module.pop()?),
            "self" => {}
            _ => {
                let want = if index + 1 == path.len() { want } else { Want::Module };
                match look_up(modules, &module, name, want, depth) {
                    Some(Target::Module(next)) => module = next,
                    // The module has the item, since the code compiles; a macro must define it.
                    None if index > 0 => return Some(Target::Item(module, name.clone())),
                    other => return other,
                }
            }
        }
    }
    Some(Target::Module(module))
}

fn look_up(modules: &Modules, scope: &[String], name: &str, want: Want, depth: usize) -> Option<Target> {
    if depth > MAX_DEPTH {
        return None;
    }
    let module = &modules[scope];
    let child = [scope, &[name.to_owned()]].concat();
    let child = || modules.contains_key(&child).then(|| Target::Module(child.clone()));
    let item = || module.items.contains(name).then(|| Target::Item(scope.to_vec(), name.to_owned()));
    let used = || {
        let (_, path) = module.uses.iter().find(|(bound, _)| bound == name)?;
        Some(resolve(modules, scope, path, want, depth + 1).unwrap_or(Target::OtherCrate))
    };
    let globbed = || {
        let mut globs = module.globs.iter().filter(|path| path.first().is_some_and(|first| first != name));
        globs.find_map(|path| match resolve(modules, scope, path, Want::Module, depth + 1)? {
            Target::Module(source) => look_up(modules, &source, name, want, depth + 1),
            _ => None,
        })
    };
    match want {
        Want::Module => child().or_else(used).or_else(item).or_else(globbed),
        Want::Item => item().or_else(used).or_else(child).or_else(globbed),
    }
}
