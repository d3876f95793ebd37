//! The proxy's systemd units on this host, read from their files. Start at [`ServiceUnit::installed`].
//!
//! The files are read, and systemd is not asked, so that this also works while an image is being built.

use std::collections::BTreeMap;
use std::fs;
use std::iter;
use std::path::{Path, PathBuf};

use nix::unistd::{Group, User};

use crate::util::files::pattern;
use crate::util::text;

const GATE: &str = "tsig-proxy.service";
const IN_PLACE: &str = "tsig-proxy-in-place.service";

/// Where systemd looks for a unit. A file hides one of the same name in a later folder.
const FOLDERS: [&str; 5] = [
    "/etc/systemd/system",
    "/run/systemd/system",
    "/usr/local/lib/systemd/system",
    "/usr/lib/systemd/system",
    "/lib/systemd/system",
];

/// One of the two units, with its drop-in files.
pub(super) struct ServiceUnit {
    pub(super) name: &'static str,
    pub(super) state: UnitState,
    /// The words of each setting. A later line adds to them, and an empty one takes them all back.
    settings: BTreeMap<String, Vec<String>>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, strum::Display)]
pub(super) enum UnitState {
    #[strum(to_string = "is not enabled")]
    Disabled,
    #[strum(to_string = "is enabled")]
    Enabled,
    #[strum(to_string = "runs")]
    Running,
}

impl ServiceUnit {
    /// The units that are installed, the gate's first.
    pub(super) fn installed() -> Vec<Self> {
        [GATE, IN_PLACE].into_iter().filter_map(Self::read).collect()
    }

    fn read(name: &'static str) -> Option<Self> {
        let paths = |pattern: String| pattern::matching(&pattern).unwrap_or_default();
        let in_all_folders =
            |below: String| FOLDERS.into_iter().flat_map(move |it| paths(format!("{it}/{below}")));
        // A masked unit is a link to the null device.
        let main = in_all_folders(name.into()).next().filter(|path| path.is_file())?;
        let mut drop_ins = BTreeMap::new();
        for path in in_all_folders(format!("{name}.d/*.conf")) {
            drop_ins.entry(path.file_name()?.to_owned()).or_insert(path);
        }
        let state = if !paths(format!("/run/systemd/units/invocation:{name}")).is_empty() {
            UnitState::Running
        } else if in_all_folders(format!("*.wants/{name}")).next().is_some() {
            UnitState::Enabled
        } else {
            UnitState::Disabled
        };
        let mut unit = Self { name, state, settings: BTreeMap::new() };
        for path in [main].into_iter().chain(drop_ins.into_values()) {
            for (setting, value) in assignments(&path) {
                let Some(words) = shlex::split(&value) else { continue };
                let all = unit.settings.entry(setting).or_default();
                if words.is_empty() { all.clear() } else { all.extend(words) }
            }
        }
        Some(unit)
    }

    pub(super) fn is_in_place(&self) -> bool {
        self.name == IN_PLACE
    }

    fn words(&self, setting: &str) -> &[String] {
        self.settings.get(setting).map_or(&[], Vec::as_slice)
    }

    /// The variables that the unit sets. Of two with one name, the later counts.
    pub(super) fn environment(&self) -> Vec<(String, String)> {
        let pairs = self.words("Environment").iter().filter_map(|word| word.split_once('='));
        let files = self.words("EnvironmentFile").iter().map(|path| path.trim_start_matches('-'));
        let from_files = files.flat_map(|path| assignments(path.as_ref()));
        let pairs = pairs.map(|(name, value)| (name.into(), value.into()));
        pairs.chain(from_files.map(|(name, value)| (name, variable_value(&value)))).collect()
    }

    /// What follows `run` on the unit's command line.
    pub(super) fn arguments(&self) -> Vec<String> {
        let environment: BTreeMap<_, _> = self.environment().into_iter().collect();
        let expand = |word: &String| match word.strip_prefix('$') {
            Some(variable) => {
                let value = environment.get(variable.trim_matches(['{', '}']));
                value.and_then(|value| shlex::split(value)).unwrap_or_default()
            }
            None => vec![word.clone()],
        };
        self.words("ExecStart")
            .iter()
            .skip_while(|word| *word != "run")
            .skip(1)
            .flat_map(expand)
            .collect()
    }

    /// The setting by which the unit's sandbox hides `path`, if one does.
    pub(super) fn hides(&self, path: &Path) -> Option<&'static str> {
        let is_on =
            |setting| self.words(setting).last().is_some_and(|it| it == "yes" || it == "true");
        let is_in = |folders: &[&str]| folders.iter().any(|folder| path.starts_with(folder));
        [
            ("ProtectHome", &["/home", "/root", "/run/user"][..]),
            ("PrivateTmp", &["/tmp", "/var/tmp"]),
        ]
        .into_iter()
        .find_map(|(setting, folders)| (is_on(setting) && is_in(folders)).then_some(setting))
    }

    pub(super) fn user(&self) -> &str {
        self.words("User").last().map_or("root", String::as_str)
    }

    /// The unit's user with its groups, or why the unit cannot start.
    pub(super) fn account(&self) -> Result<UnitAccount, String> {
        let missing = |kind, name: &str| {
            format!("{} names the {kind} {name}, which does not exist", self.name)
        };
        let group = |name: &String| {
            let found = Group::from_name(name).ok().flatten().map(|group| group.gid.as_raw());
            found.or(name.parse().ok()).ok_or_else(|| missing("group", name))
        };
        let user = User::from_name(self.user()).ok().flatten();
        let user = user.ok_or_else(|| missing("user", self.user()))?;
        let gid = self.words("Group").last().map_or(Ok(user.gid.as_raw()), group)?;
        let mut groups = groups_of(&user);
        for name in self.words("SupplementaryGroups") {
            groups.push(group(name)?);
        }
        Ok(UnitAccount { uid: user.uid.as_raw(), gid, groups })
    }
}

/// The credentials that a unit's process gets.
pub(super) struct UnitAccount {
    pub(super) uid: u32,
    gid: u32,
    groups: Vec<u32>,
}

impl UnitAccount {
    /// Runs `work` on a thread that has these credentials and no others. Only root can.
    #[cfg(target_os = "linux")]
    pub(super) fn run<T: Send>(&self, work: impl FnOnce() -> T + Send) -> Option<T> {
        use rustix::thread::{self, Gid, Uid};

        let switched = || {
            let groups: Vec<_> = self.groups.iter().copied().map(Gid::from_raw).collect();
            let (uid, gid) = (Uid::from_raw(self.uid), Gid::from_raw(self.gid));
            thread::set_thread_groups(&groups).ok()?;
            thread::set_thread_res_gid(gid, gid, gid).ok()?;
            thread::set_thread_res_uid(uid, uid, uid).ok()?;
            Some(work())
        };
        std::thread::scope(|scope| scope.spawn(switched).join()).ok()?
    }

    #[cfg(not(target_os = "linux"))]
    pub(super) fn run<T: Send>(&self, _: impl FnOnce() -> T + Send) -> Option<T> {
        None
    }
}

#[cfg(target_os = "linux")]
fn groups_of(user: &User) -> Vec<u32> {
    let name = std::ffi::CString::new(&*user.name).unwrap_or_default();
    let groups = nix::unistd::getgrouplist(&name, user.gid).unwrap_or_default();
    groups.into_iter().map(nix::unistd::Gid::as_raw).collect()
}

#[cfg(not(target_os = "linux"))]
fn groups_of(_: &User) -> Vec<u32> {
    Vec::new()
}

/// The `NAME=VALUE` lines of a unit's or an environment's file. There are none if it cannot be read.
fn assignments(path: &Path) -> Vec<(String, String)> {
    let text = text::read(path, text::SMALL_FILE).unwrap_or_default().replace("\\\n", " ");
    let lines = text.lines().map(str::trim).filter(|line| !line.starts_with(['#', ';']));
    let pairs = lines.filter_map(|line| line.split_once('='));
    pairs.map(|(name, value)| (name.trim().into(), value.trim().into())).collect()
}

/// Reads a value in an environment's file. Unlike a shell, systemd keeps the quotes in one that begins with none.
fn variable_value(text: &str) -> String {
    if text.starts_with(['"', '\'']) {
        return shlex::split(text).map_or_else(|| text.into(), |words| words.concat());
    }
    let mut rest = text.chars();
    iter::from_fn(|| rest.next().and_then(|it| if it == '\\' { rest.next() } else { Some(it) }))
        .collect()
}

/// Whether two paths lead to the same file.
pub(super) fn is_same_file(one: &Path, other: &Path) -> bool {
    let real = |path: &Path| fs::canonicalize(path).unwrap_or_else(|_| PathBuf::from(path));
    real(one) == real(other)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_variable_loses_only_the_quotes_that_it_begins_with() {
        for (written, value) in [
            (r#"["/a",  "/b"]"#, r#"["/a",  "/b"]"#),
            (r#"'["/a"]'"#, r#"["/a"]"#),
            (r#""a  \"b\"""#, r#"a  "b""#),
            ("it's #1", "it's #1"),
            (r"a\ b\\", r"a b\"),
        ] {
            assert_eq!(variable_value(written), value);
        }
    }
}
