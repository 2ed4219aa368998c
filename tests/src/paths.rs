//! Where the binary and the files that tests read are.

use std::{
    env, fs,
    path::{Path, PathBuf},
    sync::LazyLock,
};

/// The root of the repository.
pub fn repository() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().expect("the package is inside the workspace")
}

/// A file in the folder of outside schemas and samples beside the repository. When the folder is absent,
/// the caller skips what needs it, except in CI.
pub fn shared(name: &str) -> Option<PathBuf> {
    let folder = repository().join("../shared");
    if folder.is_dir() {
        return Some(folder.join(name));
    }
    skip(&format!("{} is absent, and with it {name}", folder.display()));
    None
}

/// Notes that a check cannot run on this machine. In CI that is a failure.
pub fn skip(reason: &str) {
    assert!(env::var("CI").as_deref() != Ok("true"), "{reason}");
    eprintln!("skipped: {reason}");
}

/// The `mcalert` under test: `MCALERT_BIN`, or the one that was built with the tests' profile.
pub fn binary() -> &'static Path {
    static FOUND: LazyLock<Result<PathBuf, String>> = LazyLock::new(find);
    FOUND.as_ref().unwrap_or_else(|fault| panic!("{fault}: run `cargo build -p mcalert`, or set MCALERT_BIN"))
}

fn find() -> Result<PathBuf, String> {
    let named = env::var_os("MCALERT_BIN").map(PathBuf::from);
    let path = named.clone().unwrap_or_else(|| {
        let test = env::current_exe().expect("the test executable has a path");
        test.ancestors().skip(1).find(|dir| !dir.ends_with("deps")).unwrap_or(&test).join("mcalert")
    });
    let path = path.canonicalize().map_err(|error| format!("{}: {error}", path.display()))?;
    match named.is_none().then(|| newer_source(&path)).flatten() {
        Some(source) => Err(format!("{} is older than {}", path.display(), source.display())),
        None => Ok(path),
    }
}

/// Cargo lists a binary's sources beside it, as a Makefile rule.
fn newer_source(binary: &Path) -> Option<PathBuf> {
    let modified = |path: &Path| fs::metadata(path).and_then(|file| file.modified()).ok();
    let built = modified(binary)?;
    let rule = fs::read_to_string(binary.with_extension("d")).ok()?.replace("\\ ", "\0");
    let sources = rule.lines().next()?.split_once(": ")?.1.split(' ');
    sources.map(|name| PathBuf::from(name.replace('\0', " "))).find(|source| modified(source) > Some(built))
}
