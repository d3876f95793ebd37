//! For how long the use of keys has been recorded, and when it was not. Start at [`WatchRecord::add`].
//!
//! The store holds these types' field names.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::util::time::Timestamp;

/// How many gaps are kept. Beyond that, the two nearest become one, which only understates what was watched.
const MAX_GAPS: usize = 200;

/// How many servers' last times are kept.
const MAX_SERVERS: usize = 256;

/// A stretch of time for all of which one replica has recorded every use that it saw.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct WatchedSpan {
    pub from: Timestamp,
    pub to: Timestamp,
    /// Whether the span goes on where the replica's last one ended.
    pub is_continuation: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct WatchRecord {
    pub since: Timestamp,
    pub until: Timestamp,
    gaps: Vec<Gap>,
    /// Until when each server that has a replica of its own was watched.
    servers: BTreeMap<String, Timestamp>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
struct Gap {
    from: Timestamp,
    to: Timestamp,
    /// Whether one server went unwatched, which no other replica can make up for.
    is_final: bool,
}

impl WatchRecord {
    pub fn beginning_at(since: Timestamp) -> Self {
        Self { since, until: since, gaps: Vec::new(), servers: BTreeMap::new() }
    }

    /// Adds a replica's `span`. `server` names its server, if no other replica sees that server's clients.
    pub fn add(&mut self, span: WatchedSpan, server: Option<&str>) {
        // Replicas save at different times, so a span can arrive that fills what looked like a gap.
        let rest = |gap: Gap| {
            if gap.is_final || !span.is_continuation && gap.to == span.from {
                return vec![gap];
            }
            let before = (gap.from < span.from).then(|| Gap { to: gap.to.min(span.from), ..gap });
            let after = (gap.to > span.to).then(|| Gap { from: gap.from.max(span.to), ..gap });
            before.into_iter().chain(after).collect()
        };
        self.gaps = self.gaps.iter().copied().flat_map(rest).collect();
        let is_first = self.since == self.until && self.since == span.from;
        if !is_first {
            self.note_gap(self.until, span, false);
        }
        self.until = self.until.max(span.to);
        if let Some(server) = server
            && let Some(earlier) = self.servers.insert(server.into(), span.to)
        {
            self.note_gap(earlier, span, true);
        }
        self.keep_bounds();
    }

    /// Notes the time from `end` to `next`, if there is any. A restart counts even if it took under a second.
    fn note_gap(&mut self, end: Timestamp, next: WatchedSpan, is_final: bool) {
        if end < next.from || end == next.from && !next.is_continuation {
            self.gaps.push(Gap { from: end, to: next.from, is_final });
            self.gaps.sort();
        }
    }

    fn keep_bounds(&mut self) {
        while self.gaps.len() > MAX_GAPS {
            let between = |&at: &usize| self.gaps[at].from.0.saturating_sub(self.gaps[at - 1].to.0);
            let Some(nearest) = (1..self.gaps.len()).min_by_key(between) else { break };
            let later = self.gaps.remove(nearest);
            let earlier = &mut self.gaps[nearest - 1];
            earlier.to = earlier.to.max(later.to);
            earlier.is_final |= later.is_final;
        }
        if self.servers.len() > MAX_SERVERS {
            let oldest = self.servers.values().min().copied();
            self.servers.retain(|_, until| Some(*until) != oldest);
        }
    }

    /// The start and the end of each time in which a use could have gone unrecorded, in order.
    pub fn gaps(&self) -> Vec<(Timestamp, Timestamp)> {
        let mut joined: Vec<(_, Timestamp)> = Vec::new();
        for gap in &self.gaps {
            match joined.last_mut() {
                Some((_, to)) if gap.from <= *to => *to = gap.to.max(*to),
                _ => joined.push((gap.from, gap.to)),
            }
        }
        joined
    }

    /// How much of the time after `start` was watched.
    pub fn watched_after(&self, start: Timestamp) -> Duration {
        let start = start.max(self.since);
        let after_start =
            |(from, to): (Timestamp, Timestamp)| to.0.saturating_sub(from.max(start).0);
        let missed: u64 = self.gaps().into_iter().map(after_start).sum();
        Duration::from_secs(after_start((start, self.until)).saturating_sub(missed))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn record(spans: &[(u64, u64, bool, Option<&str>)]) -> WatchRecord {
        let mut record = WatchRecord::beginning_at(Timestamp(spans[0].0));
        for &(from, to, is_continuation, server) in spans {
            record.add(
                WatchedSpan { from: Timestamp(from), to: Timestamp(to), is_continuation },
                server,
            );
        }
        record
    }

    fn gaps(record: &WatchRecord) -> Vec<(u64, u64)> {
        record.gaps().into_iter().map(|(from, to)| (from.0, to.0)).collect()
    }

    #[test]
    fn the_time_between_two_runs_is_not_watched() {
        let record = record(&[
            (0, 10, false, None),
            (10, 20, true, None),
            (50, 60, false, None),
            (60, 70, false, None),
        ]);
        assert_eq!(gaps(&record), [(20, 50), (60, 60)]);
        let watched =
            [0, 15, 30, 65, 99].map(|time| record.watched_after(Timestamp(time)).as_secs());
        assert_eq!(watched, [40, 25, 20, 5, 0]);
    }

    #[test]
    fn a_replica_covers_for_another_only_if_they_share_their_clients() {
        let spans =
            |a, b| [(0, 10, false, a), (0, 20, false, b), (30, 40, false, a), (20, 50, true, b)];
        assert_eq!(gaps(&record(&spans(None, None))), []);
        assert_eq!(gaps(&record(&spans(Some("a"), Some("b")))), [(10, 30)]);
    }

    #[test]
    fn too_many_gaps_never_add_to_the_time_that_was_watched() {
        let spans: Vec<_> = (0..1000).map(|n| (n * 10, n * 10 + 3, false, None)).collect();
        let record = record(&spans);
        assert!(record.gaps().len() <= MAX_GAPS);
        assert!((500..=3000).contains(&record.watched_after(Timestamp(0)).as_secs()));
    }
}
