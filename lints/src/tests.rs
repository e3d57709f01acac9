use std::path::Path;
use std::{env, fs};

use crate::find_cycles;

#[test]
fn the_workspace_has_no_import_cycles() {
    // Read at run time, so that a copied target folder checks the tree that it is now in.
    let workspace = Path::new(&env::var("CARGO_MANIFEST_DIR").unwrap()).join("..");
    let read = |file: &Path| fs::read_to_string(workspace.join(file)).ok();
    let mut roots = Vec::new();
    for entry in fs::read_dir(&workspace).unwrap() {
        let folder = entry.unwrap().file_name().to_string_lossy().into_owned();
        let source = if folder == "src" { "src".into() } else { Path::new(&folder).join("src") };
        roots.extend(["lib.rs", "main.rs"].map(|file| source.join(file)));
    }
    roots.retain(|root| read(root).is_some());
    roots.sort();
    if let Ok(folders) = env::var("LINT_CRATES") {
        for folder in folders.split(',') {
            assert!(roots.iter().any(|root| root.starts_with(folder)), "no crate is in the folder {folder}");
        }
        roots.retain(|root| folders.split(',').any(|folder| root.starts_with(folder)));
    }
    assert!(!roots.is_empty(), "found no crate");
    let cycles: Vec<_> = roots.iter().flat_map(|root| find_cycles(root, &read)).collect();
    assert!(cycles.is_empty(), "{} import cycles\n\n{}", cycles.len(), cycles.join("\n"));
}

fn check(files: &[(&str, &str)]) -> String {
    let read = |path: &Path| files.iter().find(|(name, _)| path == *name).map(|(_, text)| text.to_string());
    find_cycles(Path::new("lib.rs"), &read).concat()
}

/// Checks a crate in which `b.rs` imports `a.rs`, and `a.rs` also holds `code`.
fn check_with_code_in_a(code: &str) -> String {
    check(&[
        ("lib.rs", "mod a; mod b; pub use b::{B as Renamed, b}; pub use b::*; pub use other::Foreign;"),
        ("a.rs", &format!("pub struct A; {code}")),
        ("b.rs", "use crate::a::A; pub struct B; pub fn b() {} generate! { pub struct Generated; }"),
    ])
}

#[test]
fn a_cycle_of_files_is_reported_with_its_imports_only() {
    let report = check(&[
        ("lib.rs", "mod a; mod b; mod c; #[path = \"other/d.rs\"] mod d;"),
        ("a.rs", "pub struct A;\nuse crate::{b::B, d::D};"),
        ("b.rs", "pub struct B(super::c::C);"),
        ("c.rs", "use crate::a; pub struct C(a::A);"),
        ("other/d.rs", "pub struct D;"),
    ]);
    assert_eq!(
        report,
        "A cycle of 3 files:\n  a.rs:2 -> b.rs: B\n  b.rs:1 -> c.rs: C\n  c.rs:1 -> a.rs: A\n"
    );
}

#[test]
fn every_way_to_name_an_item_is_an_import() {
    for code in [
        "use crate::Renamed;",
        "use crate::B;",
        "use crate::Generated;",
        "use crate::b::*; fn f(_: B) {}",
        "use crate::b::{self as other}; fn f(_: other::B) {}",
        "pub use crate::b::B; fn f(_: Vec<B>) {}",
        "fn f() { crate::b() }",
        "fn f() { use super::b::B; }",
        "fn f() { println!(\"{}\", crate::b::B::NAME) }",
        "mod inline { use super::super::b::B; }",
        "impl crate::b::B {}",
    ] {
        assert!(check_with_code_in_a(code).contains("a.rs:1 -> b.rs"), "{code}");
    }
}

#[test]
fn reexports_tests_and_doc_links_are_not_imports() {
    for code in [
        "pub use crate::b::B;",
        "pub(crate) use crate::b::B;",
        "use crate::Foreign;",
        "#[cfg(test)] use crate::b::B;",
        "#[cfg(test)] mod tests;",
        "impl A { #[cfg(test)] fn f(_: crate::b::B) {} }",
        "/// [`crate::b::B`]\nfn f() {}",
    ] {
        assert_eq!(check_with_code_in_a(code), "", "{code}");
    }
}

#[test]
fn a_parent_and_child_form_a_cycle_only_if_each_uses_the_other() {
    let child = ("child.rs", "pub fn run(_: super::Parent) {}");
    assert_eq!(check(&[("lib.rs", "mod child; pub use child::run; struct Parent;"), child]), "");
    let report = check(&[("lib.rs", "mod child; struct Parent; fn f() { child::run(Parent) }"), child]);
    assert_eq!(report, "A cycle of 2 files:\n  child.rs:1 -> lib.rs: Parent\n  lib.rs:1 -> child.rs: run\n");
}

#[test]
fn folders_that_import_one_another_form_a_cycle_though_their_files_do_not() {
    let report = check(&[
        ("lib.rs", "mod high; mod low;"),
        ("high/mod.rs", "pub mod limits; use crate::low::Low;"),
        ("high/limits.rs", "pub const MAX: u8 = 1;"),
        ("low.rs", "use crate::high::limits::MAX; pub struct Low;"),
    ]);
    let expected =
        "A cycle of 2 modules:\n  high/mod.rs:1 in high -> low: Low\n  low.rs:1 in low -> high: MAX\n";
    assert_eq!(report, expected);
}

#[test]
fn calls_on_self_between_files_are_imports() {
    for call in ["self.second()", "Self::second(self)", "assert!(self.second())"] {
        let report = check(&[
            ("lib.rs", &format!("mod more; struct T; impl T {{ fn first(&self) {{ {call}; }} }}")),
            ("more.rs", "impl crate::T { fn second(&self) {} }"),
        ]);
        let expected =
            "A cycle of 2 files:\n  lib.rs:1 -> more.rs: self.second()\n  more.rs:1 -> lib.rs: T\n";
        assert_eq!(report, expected, "{call}");
    }
}

#[test]
fn a_method_of_the_same_name_on_another_type_is_not_an_import() {
    let report = check(&[
        ("lib.rs", "mod more; struct T; impl T { fn first(&self) { self.second() } }"),
        ("more.rs", "struct U(crate::T); impl U { fn second(&self) {} }"),
    ]);
    assert_eq!(report, "");
}
