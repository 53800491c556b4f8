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
            visit("<stdin>".into(), read(io::stdin(), 0));
        } else if path.is_dir() {
            match children(&path) {
                Ok(children) => pending.extend(children.into_iter().rev()),
                Err(error) => visit(name, Err(error)),
            }
        } else {
            visit(name, open(&path));
        }
    }
}

fn open(path: &Path) -> io::Result<Vec<u8>> {
    if path.is_symlink() && !path.exists() {
        return Err(io::Error::other("it is a link to something that does not exist; mend the link, or remove it"));
    }
    let file = std::fs::File::open(path)?;
    read(&file, file.metadata()?.len())
}

fn children(folder: &Path) -> io::Result<Vec<PathBuf>> {
    let mut children = folder.read_dir()?.map(|entry| Ok(entry?.path())).collect::<io::Result<Vec<_>>>()?;
    children.retain(|path| {
        let is_hidden = path.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b"."));
        let is_manifest = path
            .extension()
            .is_some_and(|end| ["yaml", "yml", "json"].iter().any(|known| end.eq_ignore_ascii_case(known)));
        // A link that leads nowhere, and that may have been meant for a manifest or a folder.
        let is_lost = (is_manifest || path.extension().is_none()) && !path.exists();
        !is_hidden && (path.is_dir() || (is_manifest && path.is_file()) || is_lost)
    });
    children.sort();
    Ok(children)
}

fn read(source: impl Read, expected_size: u64) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::with_capacity(expected_size.min(MAX_FILE_MIB << 20) as usize + 1);
    if source.take((MAX_FILE_MIB << 20) + 1).read_to_end(&mut bytes)? as u64 > MAX_FILE_MIB << 20 {
        return Err(io::Error::other(format!("it is over the limit of {MAX_FILE_MIB} MiB, and must be split")));
    }
    Ok(bytes)
}
