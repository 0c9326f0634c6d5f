//! The eviction policy: segmented LRU, by weight.
//!
//! New entries are on probation. A hit by another scan protects an entry. Protected entries beyond their
//! share go back on probation, and eviction takes the oldest on probation. A share of 0 is plain LRU.

use std::collections::BTreeMap;
use std::hash::Hash;

use foldhash::HashMap;

use super::ScanId;

#[derive(Debug)]
pub(super) struct Slru<K, V> {
    entries: HashMap<K, Entry<V>>,
    /// Probation, then protected.
    segments: [Segment<K>; 2],
    ticks: u64,
    capacity: u64,
    max_entries: usize,
    protected_share: f64,
}

#[derive(Debug)]
struct Entry<V> {
    value: V,
    weight: u64,
    tick: u64,
    is_protected: bool,
    last_scan: ScanId,
}

#[derive(Debug)]
struct Segment<K> {
    by_age: BTreeMap<u64, K>,
    weight: u64,
}

impl<K: Clone + Eq + Hash, V> Slru<K, V> {
    /// What the map and the order cost for one entry, with both half empty.
    pub const ENTRY_OVERHEAD: u64 = 2 * (size_of::<(K, Entry<V>)>() + size_of::<(u64, K)>()) as u64;

    pub fn new(capacity: u64, max_entries: usize, protected_share: f64) -> Self {
        let segments = [(); 2].map(|()| Segment { by_age: BTreeMap::new(), weight: 0 });
        Self { entries: HashMap::default(), segments, ticks: 0, capacity, max_entries, protected_share }
    }

    pub fn weight(&self) -> u64 {
        self.segments.iter().map(|segment| segment.weight).sum()
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn iter(&self) -> impl Iterator<Item = (&K, &V, u64)> {
        self.entries.iter().map(|(key, entry)| (key, &entry.value, entry.weight))
    }

    /// Looks without counting as a use.
    pub fn peek(&self, key: &K) -> Option<&V> {
        self.entries.get(key).map(|entry| &entry.value)
    }

    pub fn get(&mut self, key: &K, scan_id: ScanId) -> Option<&V> {
        let entry = self.entries.get_mut(key)?;
        let protect = entry.is_protected || entry.last_scan != scan_id;
        entry.last_scan = scan_id;
        self.requeue(key, protect);
        self.demote_excess();
        self.peek(key)
    }

    /// Returns the values that had to go, which may include this one.
    pub fn insert(&mut self, key: K, value: V, weight: u64, scan_id: ScanId) -> Vec<V> {
        if weight > self.capacity {
            return vec![value];
        }
        let replaced = self.remove(&key);
        self.ticks += 1;
        self.segments[0].by_age.insert(self.ticks, key.clone());
        self.segments[0].weight += weight;
        let entry = Entry { value, weight, tick: self.ticks, is_protected: false, last_scan: scan_id };
        self.entries.insert(key, entry);
        let mut evicted = self.evict_excess();
        evicted.extend(replaced);
        evicted
    }

    pub fn remove(&mut self, key: &K) -> Option<V> {
        let entry = self.entries.remove(key)?;
        let segment = &mut self.segments[usize::from(entry.is_protected)];
        segment.by_age.remove(&entry.tick);
        segment.weight -= entry.weight;
        Some(entry.value)
    }

    pub fn remove_if(&mut self, is_doomed: impl Fn(&K) -> bool) -> Vec<V> {
        let doomed: Vec<_> = self.entries.keys().filter(|key| is_doomed(key)).cloned().collect();
        let removed = doomed.iter().filter_map(|key| self.remove(key)).collect();
        self.entries.shrink_to_fit();
        removed
    }

    pub fn resize(&mut self, capacity: u64) -> Vec<V> {
        self.capacity = capacity;
        self.demote_excess();
        let evicted = self.evict_excess();
        self.entries.shrink_to(2 * self.entries.len());
        evicted
    }

    /// Makes the entry the newest of a segment.
    fn requeue(&mut self, key: &K, protect: bool) {
        let Some(entry) = self.entries.get_mut(key) else { return };
        let from = &mut self.segments[usize::from(entry.is_protected)];
        from.by_age.remove(&entry.tick);
        from.weight -= entry.weight;
        self.ticks += 1;
        (entry.tick, entry.is_protected) = (self.ticks, protect);
        let to = &mut self.segments[usize::from(protect)];
        to.by_age.insert(entry.tick, key.clone());
        to.weight += entry.weight;
    }

    fn demote_excess(&mut self) {
        let max_protected = (self.capacity as f64 * self.protected_share) as u64;
        while self.segments[1].weight > max_protected
            && let Some(key) = self.segments[1].by_age.values().next().cloned()
        {
            self.requeue(&key, false);
        }
    }

    fn evict_excess(&mut self) -> Vec<V> {
        let mut evicted = Vec::new();
        while (self.weight() > self.capacity || self.len() > self.max_entries)
            && let Some(key) =
                self.segments.iter().flat_map(|segment| segment.by_age.values()).next().cloned()
        {
            evicted.extend(self.remove(&key));
        }
        evicted
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn keys(cache: &Slru<u32, ()>) -> Vec<u32> {
        let mut keys: Vec<_> = cache.iter().map(|(key, ..)| *key).collect();
        keys.sort_unstable();
        keys
    }

    /// Two scans use keys 0 and 1; then one scan touches each of ten others twice.
    fn after_a_scan(protected_share: f64) -> Slru<u32, ()> {
        let mut cache = Slru::new(4, usize::MAX, protected_share);
        for key in 0..2 {
            cache.insert(key, (), 1, ScanId::begin());
            cache.get(&key, ScanId::begin());
        }
        let scan = ScanId::begin();
        for key in 10..20 {
            cache.insert(key, (), 1, scan);
            cache.get(&key, scan);
        }
        cache
    }

    #[test]
    fn a_scan_spares_as_much_as_is_protected() {
        assert_eq!(keys(&after_a_scan(0.5)), [0, 1, 18, 19]);
        assert_eq!(keys(&after_a_scan(0.25)), [1, 17, 18, 19]);
        assert_eq!(keys(&after_a_scan(0.0)), [16, 17, 18, 19]);
    }

    #[test]
    fn a_demoted_entry_is_the_newest_on_probation() {
        let mut cache = after_a_scan(0.5);
        assert_eq!(cache.resize(2).len(), 2);
        assert_eq!(keys(&cache), [0, 1]);
    }

    #[test]
    fn what_cannot_fit_evicts_nothing() {
        let mut cache = after_a_scan(0.5);
        assert_eq!(cache.insert(99, (), 5, ScanId::begin()).len(), 1);
        assert_eq!(keys(&cache), [0, 1, 18, 19]);
    }
}
