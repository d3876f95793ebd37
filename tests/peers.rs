//! Runs the suite in `tests/peers`, which drives the binary with real servers and clients.
//!
//! It is in Python so that messages and MACs are checked by code that shares nothing with ours.

use std::process::Command;

fn pytest(args: &[&str]) -> bool {
    Command::new("pytest")
        .args(args)
        .current_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests"))
        .env("PROXY_BINARY", env!("CARGO_BIN_EXE_tsig-proxy"))
        .status()
        .expect("pytest is not on PATH; run tests/run.sh")
        .success()
}

#[test]
#[ignore = "needs BIND, Knot and the other peers; tests/run.sh installs them"]
fn with_real_peers() {
    let parallel_tests_pass = pytest(&["-m", "not flood"]);
    // A flood loses packets if it shares the CPUs, and makes the tests beside it miss their timeouts.
    let floods_pass = pytest(&["-m", "flood", "-n", "0"]);
    assert!(parallel_tests_pass, "a test of the first pass failed");
    assert!(floods_pass, "a test that floods failed");
}
