//! The entries, their accounting, and eviction.

use std::collections::{BTreeMap, HashMap};
use std::str::FromStr;
use std::sync::Arc;
use std::time::SystemTime;

use hothouse_core::{Error, Metric, Metrics, bail};

use crate::entry::Slot;
use crate::{Entry, Reason};

/// The `query_cache` section of the server's config.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limits {
    pub max_size_in_bytes: u64,
    pub max_entries: u64,
    pub max_entry_size_in_bytes: u64,
    pub max_entry_size_in_rows: u64,
    pub eviction_policy: EvictionPolicy,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            max_size_in_bytes: 1 << 30,
            max_entries: 1024,
            max_entry_size_in_bytes: 1 << 20,
            max_entry_size_in_rows: 30_000_000,
            eviction_policy: EvictionPolicy::Ttl,
        }
    }
}

/// What the cache does when it is still full after dropping its stale entries.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EvictionPolicy {
    /// Evicts only entries that have no TTL, and otherwise refuses.
    Ttl,
    Lru,
}

impl EvictionPolicy {
    pub fn name(self) -> &'static str {
        match self {
            Self::Ttl => "TTL",
            Self::Lru => "LRU",
        }
    }
}

impl FromStr for EvictionPolicy {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self, Error> {
        match [Self::Ttl, Self::Lru].into_iter().find(|policy| policy.name().eq_ignore_ascii_case(name)) {
            Some(policy) => Ok(policy),
            None => bail!(BadArguments, "The eviction policy must be TTL or LRU"),
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Usage {
    pub bytes: u64,
    pub entries: u64,
}

impl Usage {
    fn with(self, entry: &Entry) -> Self {
        Self { bytes: self.bytes + entry.bytes, entries: self.entries + 1 }
    }

    fn without(self, entry: &Entry) -> Self {
        Self { bytes: self.bytes - entry.bytes, entries: self.entries - 1 }
    }

    fn is_within(self, limit: Self) -> bool {
        self.bytes <= limit.bytes && self.entries <= limit.entries
    }
}

#[derive(Debug)]
pub(crate) struct Store {
    pub limits: Limits,
    /// What the server's memory budget allows just now.
    budget: u64,
    metrics: Metrics,
    /// The time of each slot's last use, on a clock that counts uses.
    slots: HashMap<Slot, u64>,
    by_last_use: BTreeMap<u64, Arc<Entry>>,
    uses: u64,
    total: Usage,
    of_users: HashMap<u128, Usage>,
}

impl Store {
    pub fn new(limits: Limits, metrics: Metrics) -> Self {
        Self {
            limits,
            budget: u64::MAX,
            metrics,
            slots: HashMap::new(),
            by_last_use: BTreeMap::new(),
            uses: 0,
            total: Usage::default(),
            of_users: HashMap::new(),
        }
    }

    pub fn usage(&self) -> Usage {
        self.total
    }

    pub fn get(&self, slot: &Slot) -> Option<&Arc<Entry>> {
        self.by_last_use.get(self.slots.get(slot)?)
    }

    /// Least recently used first.
    pub fn entries(&self) -> impl Iterator<Item = &Arc<Entry>> {
        self.by_last_use.values()
    }

    pub fn touch(&mut self, slot: &Slot) {
        if let Some(last_use) = self.slots.get_mut(slot) {
            self.uses += 1;
            let entry = self.by_last_use.remove(&std::mem::replace(last_use, self.uses));
            self.by_last_use.extend(entry.map(|entry| (self.uses, entry)));
        }
    }

    /// Replaces the entry in the same slot. Returns how many live entries were evicted. Evicts none unless
    /// the new entry then fits.
    pub fn insert(&mut self, entry: Arc<Entry>, quota: Usage, now: SystemTime) -> Result<usize, Reason> {
        let slot = entry.slot();
        self.remove(&slot);
        let capacity =
            Usage { bytes: self.limits.max_size_in_bytes.min(self.budget), entries: self.limits.max_entries };
        if !(self.total.with(&entry).is_within(capacity)
            && self.of_user(&entry).with(&entry).is_within(quota))
        {
            self.remove_where(|entry| entry.is_stale(now));
        }
        let victims = self.victims(&entry, capacity, quota)?;
        victims.iter().for_each(|slot| self.remove(slot));

        self.uses += 1;
        self.of_users.insert(entry.owner.user, self.of_user(&entry).with(&entry));
        self.set_total(self.total.with(&entry));
        self.slots.insert(slot, self.uses);
        self.by_last_use.insert(self.uses, entry);
        Ok(victims.len())
    }

    fn victims(&self, entry: &Entry, capacity: Usage, quota: Usage) -> Result<Vec<Slot>, Reason> {
        let (mut total, mut own) = (self.total.with(entry), self.of_user(entry).with(entry));
        let mut victims = BTreeMap::new();
        // Entries without a TTL would hold a user's quota for ever.
        for (last_use, victim) in &self.by_last_use {
            if own.is_within(quota) {
                break;
            }
            if victim.owner.user == entry.owner.user && victim.expires_at.is_none() {
                (total, own) = (total.without(victim), own.without(victim));
                victims.insert(last_use, victim.slot());
            }
        }
        if !own.is_within(quota) {
            return Err(Reason::OverQuota);
        }
        for (last_use, victim) in &self.by_last_use {
            if total.is_within(capacity) {
                break;
            }
            let may_go = self.limits.eviction_policy == EvictionPolicy::Lru || victim.expires_at.is_none();
            if may_go && victims.insert(last_use, victim.slot()).is_none() {
                total = total.without(victim);
            }
        }
        if total.is_within(capacity) { Ok(victims.into_values().collect()) } else { Err(Reason::NoCapacity) }
    }

    /// Gives memory back to queries, whatever the eviction policy.
    pub fn fit(&mut self, budget: u64, now: SystemTime) {
        self.budget = budget;
        if self.total.bytes > budget {
            self.remove_where(|entry| entry.is_stale(now));
        }
        while let Some((_, oldest)) = self.by_last_use.first_key_value().filter(|_| self.total.bytes > budget)
        {
            self.remove(&oldest.slot());
        }
    }

    pub fn remove_where(&mut self, condition: impl Fn(&Entry) -> bool) {
        let slots: Vec<_> =
            self.entries().filter(|entry| condition(entry)).map(|entry| entry.slot()).collect();
        slots.iter().for_each(|slot| self.remove(slot));
    }

    fn remove(&mut self, slot: &Slot) {
        let Some(entry) = self.slots.remove(slot).and_then(|last_use| self.by_last_use.remove(&last_use))
        else {
            return;
        };
        match self.of_user(&entry).without(&entry) {
            Usage { entries: 0, .. } => self.of_users.remove(&entry.owner.user),
            left => self.of_users.insert(entry.owner.user, left),
        };
        self.set_total(self.total.without(&entry));
    }

    pub fn of_user(&self, entry: &Entry) -> Usage {
        self.of_users.get(&entry.owner.user).copied().unwrap_or_default()
    }

    fn set_total(&mut self, total: Usage) {
        self.total = total;
        self.metrics.set(Metric::QueryCacheBytes, total.bytes as i64);
        self.metrics.set(Metric::QueryCacheEntries, total.entries as i64);
    }
}
