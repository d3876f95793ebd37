//! Runs the suite in `tests/peers`, which drives the binary with real servers and clients.
//!
//! It is in Python so that messages and MACs are checked by code that shares nothing with ours.

use std::process::Command;

#[test]
#[ignore = "needs BIND, Knot and the other peers; tests/run.sh installs them"]
fn with_real_peers() {
    let status = Command::new("pytest")
        .current_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests"))
        .env("PROXY_BINARY", env!("CARGO_BIN_EXE_tsig-proxy"))
        .status()
        .expect("pytest is not on PATH; run tests/run.sh");
    assert!(status.success());
}
