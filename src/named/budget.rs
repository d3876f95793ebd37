//! The bounds on the size of a configuration. Start at [`ReadBudget`].

/// The most text that is read. This limit and the next two count over all files, and a file counts
/// each time that it is included.
pub(super) const MAX_BYTES: u64 = 1 << 30;
const MAX_FILES: usize = 4_000_000;
const MAX_ZONES_AND_KEYS: usize = 4_000_000;

/// The most words that are in memory at once. Those of a zone or a key are there only until its
/// statement ends.
const MAX_WORDS: usize = 2_000_000;

/// Thirty small files that each include the next one twice amount to a billion files. So all
/// reading together may cost `FREE_COST`, and `MAX_REPEATS` times the cost of reading each file once.
const FREE_COST: u64 = 128 << 20;
const MAX_REPEATS: u64 = 1000;

/// Reading a file costs its size in octets, and this much for opening it.
const OPEN_COST: u64 = 512;

/// Counts what has been read. Each method fails with the limit that has been passed.
#[derive(Default)]
pub(super) struct ReadBudget {
    bytes: u64,
    files: usize,
    zones_and_keys: usize,
    pub(super) words: usize,
    cost: u64,
    cost_without_repeats: u64,
    file_ids: foldhash::HashSet<(u64, u64)>,
}

impl ReadBudget {
    pub(super) fn add_includes(&mut self, count: usize) -> Result<(), String> {
        self.files += count;
        if self.files > MAX_FILES {
            return Err(format!("over {MAX_FILES} files are included"));
        }
        Ok(())
    }

    pub(super) fn add_file(&mut self, id: (u64, u64), size: u64) -> Result<(), String> {
        self.bytes += size;
        self.cost += size + OPEN_COST;
        if self.file_ids.insert(id) {
            self.cost_without_repeats += size + OPEN_COST;
        }
        if self.bytes > MAX_BYTES {
            Err(format!("the files are over the limit of {} MiB in all", MAX_BYTES >> 20))
        } else if self.cost > FREE_COST + MAX_REPEATS * self.cost_without_repeats {
            Err(format!("the same files are included over {MAX_REPEATS} times"))
        } else {
            Ok(())
        }
    }

    pub(super) fn add_word(&mut self) -> Result<(), String> {
        self.words += 1;
        if self.words > MAX_WORDS {
            return Err(format!("there are over {MAX_WORDS} words outside other zones and keys"));
        }
        Ok(())
    }

    pub(super) fn add_zone_or_key(&mut self) -> Result<(), String> {
        self.zones_and_keys += 1;
        if self.zones_and_keys > MAX_ZONES_AND_KEYS {
            return Err(format!("there are over {MAX_ZONES_AND_KEYS} zones and keys"));
        }
        Ok(())
    }
}
