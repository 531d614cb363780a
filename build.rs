//! Link options for the driver library.

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    // pcscd unloads the library with its last reader. A name lookup that hangs
    // or a thread-local destructor may still run then, so the code must stay.
    println!("cargo::rustc-link-arg-cdylib=-Wl,-z,nodelete");
}
