//! Finds relation files without the catalogs. What cannot be listed is taken to be absent.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use mlcache_protocol::RelationName;

use crate::RelationFile;

pub struct DataDirectory {
    pub path: PathBuf,
    /// Other versions may have folders in the same tablespaces.
    pub major: u32,
}

/// The folders of each database.
pub struct Folders {
    root: PathBuf,
    relative: BTreeMap<u32, Vec<PathBuf>>,
}

/// Both the folder and the results are relative to the root.
fn list(root: &Path, folder: PathBuf) -> impl Iterator<Item = PathBuf> + use<> {
    let entries = fs::read_dir(root.join(&folder)).into_iter().flatten();
    entries.map_while(move |entry| Some(folder.join(entry.ok()?.file_name())))
}

fn parse(path: &Path) -> Option<RelationFile> {
    RelationFile::parse(path.as_os_str().as_bytes())
}

impl DataDirectory {
    pub fn folders(&self) -> Folders {
        let within = |folder: PathBuf| list(&self.path, folder);
        let version = format!("PG_{}_", self.major);
        let is_ours = |folder: &PathBuf| {
            (folder.file_name()).is_some_and(|name| name.as_bytes().starts_with(version.as_bytes()))
        };
        let tablespaces = within("pg_tblspc".into()).flat_map(within).filter(is_ours);
        let mut relative = BTreeMap::<u32, Vec<PathBuf>>::new();
        for folder in tablespaces
            .chain(["base".into()])
            .flat_map(within)
            .chain(["global".into()])
        {
            if let Some(file) = parse(&folder.join("1")) {
                relative
                    .entry(file.relation.database)
                    .or_default()
                    .push(folder);
            }
        }
        let root = self.path.clone();
        Folders { root, relative }
    }
}

impl Folders {
    /// The segments of the relation's main fork and visibility map, with their full paths.
    pub fn files(&self, relation: RelationName) -> Vec<(RelationFile, PathBuf)> {
        let mut files = Vec::new();
        for folder in self.relative.get(&relation.database).into_iter().flatten() {
            for fork in ["_vm", ""] {
                let first = folder.join(format!("{}{fork}", relation.relfilenode));
                files.extend((0..u32::MAX).map_while(|segment| {
                    let path = match segment {
                        0 => first.clone(),
                        _ => first.with_extension(segment.to_string()),
                    };
                    Some((parse(&path)?, self.root.join(path))).filter(|(_, full)| full.exists())
                }));
            }
        }
        files
    }

    /// Every relation file, with its relative path.
    pub(crate) fn all_files(&self) -> impl Iterator<Item = (RelationFile, PathBuf)> {
        let paths = self
            .relative
            .values()
            .flatten()
            .flat_map(|folder| list(&self.root, folder.clone()));
        paths.filter_map(|path| Some((parse(&path)?, path)))
    }
}
