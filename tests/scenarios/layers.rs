//! Checks the library's imports against the table of layers in `docs/architecture.md`. A module may
//! use only the modules that stand before it there.

use std::{
    fs,
    path::{Path, PathBuf},
};

/// This simulation is a test, and wires several layers together.
const SIMULATION: &str = "cache/model";

/// The modules in the second column of the table, in their order.
fn documented_order() -> Vec<String> {
    let page = include_str!("../../docs/architecture.md");
    let (_, table) = page.split_once("| Layer | Module |").unwrap();
    let rows = table.lines().skip(2).take_while(|line| line.starts_with('|'));
    let cells = rows.map(|row| row.split('|').nth(2).unwrap());
    let quoted = cells.flat_map(|cell| cell.split('`').skip(1).step_by(2));
    quoted.filter_map(|path| path.strip_prefix("src/")).map(module_of).collect()
}

fn module_of(path: &str) -> String {
    path.split(['/', '.']).next().unwrap().to_owned()
}

fn sources(folder: &Path) -> Vec<PathBuf> {
    let mut files = Vec::new();
    for entry in fs::read_dir(folder).unwrap() {
        let path = entry.unwrap().path();
        if path.is_dir() {
            files.extend(sources(&path));
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            files.push(path);
        }
    }
    files
}

/// The names at the crate's root that `source` refers to. Its module is `depth` levels down.
fn root_names(source: &str, depth: usize) -> Vec<String> {
    let lines = source.lines().filter(|line| !line.trim_start().starts_with("//"));
    let code = lines.collect::<Vec<_>>().join("\n");
    let word = |text: &str| -> String {
        text.trim_start().chars().take_while(|c| c.is_alphanumeric() || *c == '_').collect()
    };
    let mut names = Vec::new();
    for root in ["crate::".to_owned(), "super::".repeat(depth)] {
        for rest in code.split(&root).skip(1) {
            if !rest.starts_with('{') {
                names.push(word(rest));
                continue;
            }
            let mut nesting = 0;
            for (at, symbol) in rest.char_indices() {
                match symbol {
                    '{' => nesting += 1,
                    '}' => nesting -= 1,
                    _ => {}
                }
                if nesting == 0 {
                    break;
                }
                if nesting == 1 && matches!(symbol, '{' | ',') {
                    names.push(word(&rest[at + 1..]));
                }
            }
        }
    }
    names
}

#[test]
fn every_form_of_import_is_seen() {
    let source = "use crate::{a::{x, y}, b};\n// crate::c\nfn f() { crate::d::g(); }\n\
                  use super::super::e::z;\nuse super::sibling;";
    assert_eq!(root_names(source, 2), ["a", "b", "d", "e"]);
}

#[test]
fn a_module_uses_only_those_before_it() {
    let order = documented_order();
    let place = |module: &str| order.iter().position(|known| known == module);
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let mut faults = Vec::new();
    for file in sources(&root) {
        let path = file.strip_prefix(&root).unwrap().to_str().unwrap();
        if matches!(path, "lib.rs" | "main.rs") || path.starts_with(SIMULATION) {
            continue;
        }
        let Some(own) = place(&module_of(path)) else {
            faults.push(format!("src/{path} is in no layer"));
            continue;
        };
        let depth = path.trim_end_matches("/mod.rs").split('/').count();
        for name in root_names(&fs::read_to_string(&file).unwrap(), depth) {
            if place(&name).is_some_and(|used| used > own) {
                faults.push(format!("src/{path} uses `{name}`, which stands after it"));
            }
        }
    }
    assert!(faults.is_empty(), "see docs/architecture.md:\n{}", faults.join("\n"));
}
