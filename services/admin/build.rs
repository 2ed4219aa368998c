//! Lists the console's files for embedding, and Leaflet's if it is installed.

use std::{
    env, fs, io,
    path::{Path, PathBuf},
};

/// Where Debian's libjs-leaflet puts it.
const LEAFLET_DIR: &str = "/usr/share/javascript/leaflet";
const LEAFLET_LICENCE: &str = "/usr/share/doc/libjs-leaflet/copyright";

fn main() -> io::Result<()> {
    println!("cargo:rerun-if-changed=console");
    println!("cargo:rustc-env=LEAFLET_DIR={LEAFLET_DIR}");
    let mut files = Vec::new();
    for entry in fs::read_dir("console")? {
        let entry = entry?;
        files.push((entry.file_name().to_string_lossy().into_owned(), entry.path().canonicalize()?));
    }
    files.sort();
    // Cargo would rebuild every time if it watched an absent file, so a later install is found at run time.
    let leaflet = Path::new(LEAFLET_DIR);
    files.extend(
        [
            ("leaflet/leaflet.js", leaflet.join("leaflet.min.js")),
            ("leaflet/leaflet.css", leaflet.join("leaflet.css")),
            ("leaflet/copyright", LEAFLET_LICENCE.into()),
        ]
        .into_iter()
        .filter(|(_, path)| path.is_file())
        .map(|(name, path)| (name.to_owned(), path)),
    );
    let rows =
        String::from_iter(files.iter().map(|(name, path)| format!("({name:?}, include_bytes!({path:?})),")));
    let out = PathBuf::from(env::var_os("OUT_DIR").expect("Cargo sets it for build scripts"));
    fs::write(out.join("console.rs"), format!("&[{rows}]"))
}
