fn main() {
    // The number changes only if programs linked against an earlier release would break.
    println!("cargo::rustc-cdylib-link-arg=-Wl,-soname,libcheckpointd.so.0");
    println!("cargo::rerun-if-changed=build.rs");
}
