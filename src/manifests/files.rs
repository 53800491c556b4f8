//! Finds and reads the files that paths stand for.

use std::collections::HashSet;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

pub const MAX_FILE_MIB: u64 = 32;

/// Calls `visit` with the name and contents of each file, once, in a steady order.
pub fn each(paths: &[PathBuf], mut visit: impl FnMut(String, io::Result<Vec<u8>>)) {
    let mut pending: Vec<PathBuf> = paths.iter().rev().cloned().collect();
    // Links may lead in a circle, or twice to one file.
    let mut seen = HashSet::new();
    while let Some(path) = pending.pop() {
        if !seen.insert(path.canonicalize().unwrap_or_else(|_| path.clone())) {
            continue;
        }
        let name = path.display().to_string();
        if name == "-" {
            visit("<stdin>".into(), read(io::stdin()));
        } else if path.is_dir() {
            match children(&path) {
                Ok(children) => pending.extend(children.into_iter().rev()),
                Err(error) => visit(name, Err(error)),
            }
        } else {
            visit(name, std::fs::File::open(&path).and_then(read));
        }
    }
}

fn children(folder: &Path) -> io::Result<Vec<PathBuf>> {
    let mut children = folder.read_dir()?.map(|entry| Ok(entry?.path())).collect::<io::Result<Vec<_>>>()?;
    children.retain(|path| {
        let is_hidden = path.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b"."));
        let is_manifest = path
            .extension()
            .is_some_and(|end| ["yaml", "yml", "json"].iter().any(|known| end.eq_ignore_ascii_case(known)));
        !is_hidden && (path.is_dir() || (is_manifest && path.is_file()))
    });
    children.sort();
    Ok(children)
}

fn read(source: impl Read) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    if source.take((MAX_FILE_MIB << 20) + 1).read_to_end(&mut bytes)? as u64 > MAX_FILE_MIB << 20 {
        return Err(io::Error::other(format!("it is over the limit of {MAX_FILE_MIB} MiB, and must be split")));
    }
    Ok(bytes)
}
