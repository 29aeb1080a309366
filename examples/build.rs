//! Generates the gRPC code of `tonic_cluster.rs`.

fn main() -> Result<(), Box<dyn std::error::Error>> {
    #[cfg(feature = "grpc")]
    {
        println!("cargo::rerun-if-changed=../tests/catalog/catalog.proto");
        tonic_prost_build::compile_fds(protox::compile(["catalog.proto"], ["../tests/catalog"])?)?;
    }
    println!("cargo::rerun-if-changed=build.rs");
    Ok(())
}
