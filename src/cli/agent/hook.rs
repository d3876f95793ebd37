//! Runs the command of `--exec`. Start at [`ExecHook::run`].

use std::process::Stdio;
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process_group};
use tokio::process::{Child, Command};
use tokio::time::timeout;

use crate::cli::Result;

/// A shell command that has the client read its new key. The agent adds nothing to its arguments or its
/// environment, which other processes may be able to read.
pub(super) struct ExecHook {
    pub(super) command: String,
    pub(super) timeout: Duration,
}

impl ExecHook {
    pub(super) async fn run(&self) -> Result {
        let mut shell = Command::new("/bin/sh");
        shell.arg("-c").arg(&self.command).stdin(Stdio::null()).process_group(0);
        let shell = shell.spawn().map_err(|error| format!("cannot run --exec: {error}"))?;
        let mut group = ProcessGroup(shell);
        let Ok(status) = timeout(self.timeout, group.0.wait()).await else {
            let limit = humantime::format_duration(self.timeout);
            return Err(format!("--exec took over {limit}, and was killed").into());
        };
        match status? {
            status if status.success() => Ok(()),
            status => Err(format!("--exec failed with {status}").into()),
        }
    }
}

/// A shell that leads a process group. If it is dropped before the shell ends, the whole group is killed, so that
/// commands which hang do not pile up.
struct ProcessGroup(Child);

impl Drop for ProcessGroup {
    fn drop(&mut self) {
        // A child has its ID only until it has been waited for, so the ID cannot be another's by now.
        if let Some(leader) = self.0.id().and_then(|id| Pid::from_raw(id.cast_signed())) {
            let _ = kill_process_group(leader, Signal::KILL);
        }
    }
}
