fn main() {
    // The migrations are embedded, so a new file must cause a rebuild.
    println!("cargo:rerun-if-changed=../../migrations");
}
