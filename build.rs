// The SQL folders are embedded, and cargo would not notice a file being added to one.
fn main() {
    println!("cargo::rerun-if-changed=src/inspect/lints");
    println!("cargo::rerun-if-changed=sql");
    println!("cargo::rerun-if-changed=migrations");
}
