//! A module imports only from the layers below its own.

use std::path::{Path, PathBuf};

/// From the top down, as in docs/architecture.md.
const LAYERS: &[&[&str]] = &[
    &["cli"],
    &["bridge"],
    &["drivers", "outputs"],
    &["journal"],
    &["hub", "access"],
    &["net"],
    &["config"],
    &["model", "log", "sim"],
];

fn layer_of(module: &str) -> Option<usize> {
    LAYERS.iter().position(|layer| layer.contains(&module))
}

fn may_import(importer: &str, imported: &str) -> bool {
    let is_below = layer_of(imported) > layer_of(importer);
    // The simulators check the drivers, so they must share no code with them.
    importer == imported || (is_below && (imported != "sim" || importer == "cli"))
}

/// The first names of the paths in `code` that start at the crate's root. `depth` is how many `super`s lead there.
fn root_names(code: &str, depth: usize) -> Vec<String> {
    let code: String = code.lines().filter(|line| !line.trim_start().starts_with("//")).collect();
    let name = |path: &str| path.trim_start().chars().take_while(|&c| c.is_alphanumeric() || c == '_').collect();
    let mut names: Vec<String> = Vec::new();
    for rest in code.split("crate::").skip(1) {
        names.extend(branches(rest).map(name));
    }
    // In an inline module the same number of `super`s ends one level short of the root, at names that are no layer.
    for rest in code.split(&"super::".repeat(depth)).skip(1) {
        names.extend(branches(rest).map(name).filter(|name: &String| layer_of(name).is_some()));
    }
    names
}

/// The paths of a leading `{a::b, c::{d, e}}`, or else the one path that `text` starts with.
fn branches(text: &str) -> impl Iterator<Item = &str> {
    let mut starts = vec![usize::from(text.starts_with('{'))];
    let mut depth = 0;
    for (index, c) in text.char_indices() {
        depth += i32::from(c == '{') - i32::from(c == '}');
        match (depth, c) {
            (..=0, _) => break,
            (1, ',') => starts.push(index + 1),
            _ => {}
        }
    }
    starts.into_iter().map(|start| &text[start..]).filter(|path| !path.trim_start().starts_with('}'))
}

fn rust_files(folder: &Path) -> Vec<PathBuf> {
    let paths = folder.read_dir().unwrap().map(|entry| entry.unwrap().path());
    let files = paths.flat_map(|path| if path.is_dir() { rust_files(&path) } else { vec![path] });
    files.filter(|path| path.extension().is_some_and(|extension| extension == "rs")).collect()
}

#[test]
fn no_import_goes_up_or_sideways() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let mut wrong = Vec::new();
    for file in rust_files(&root) {
        let parts: Vec<_> = file.strip_prefix(&root).unwrap().iter().map(|part| part.to_str().unwrap()).collect();
        let module = parts[0].trim_end_matches(".rs");
        if ["lib", "main"].contains(&module) {
            continue;
        }
        assert!(layer_of(module).is_some(), "give {module} a layer");
        let depth = parts.len() - usize::from(file.ends_with("mod.rs"));
        let mut names = root_names(&std::fs::read_to_string(&file).unwrap(), depth);
        // The journal's benchmark takes its values from the simulators.
        names.retain(|name| name != "sim" || !file.ends_with("journal/tests/density.rs"));
        wrong
            .extend(names.iter().filter(|name| !may_import(module, name)).map(|name| format!("{parts:?} uses {name}")));
    }
    assert!(wrong.is_empty(), "{wrong:#?}");
}

#[test]
fn every_way_to_write_an_import_is_seen() {
    let code = "use crate::{net::{a, b},\n cli,\n};\n// crate::log\nfn f(_: crate::Config) { super::super::hub::g() }";
    assert_eq!(root_names(code, 2), ["net", "cli", "Config", "hub"]);
    let refused = [("config", "net"), ("hub", "access"), ("drivers", "sim"), ("hub", "Config")];
    assert!(refused.iter().all(|(importer, imported)| !may_import(importer, imported)));
}
