//! Tests blobs on in-memory branches, which can be slow, down, full or corrupt.

use std::{
    collections::{BTreeMap, HashSet},
    ops::Range,
    sync::Arc,
    time::Duration,
};

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt};
use parking_lot::Mutex;
use proptest::{prelude::*, test_runner::RngSeed};

use super::*;
use crate::{
    error::{Kind, Result},
    streams::{TryStream, stream_of},
};

const UNIT: u32 = 16 << 10;
const LEVELS: [&str; 9] = [
    "single",
    "stripe:3",
    "mirror:2",
    "mirror:3",
    "stripe:2,mirror:2",
    "stripe:3,mirror:2",
    "ec:3+1",
    "ec:4+2",
    "ec:2+3",
];

#[derive(Default)]
struct FakeStorage {
    objects: BTreeMap<ObjectName, Bytes>,
    is_down: bool,
    /// The branch goes down after this many more puts.
    puts_left: Option<usize>,
    delay: Duration,
    gets: usize,
    /// Every get fails with this kind of error.
    get_error: Option<Kind>,
}

impl FakeStorage {
    fn check(&self) -> Result<()> {
        if self.is_down { Err(Kind::Unavailable.because("the branch is down")) } else { Ok(()) }
    }
}

#[async_trait]
impl ObjectStorage for Mutex<FakeStorage> {
    async fn put(&self, name: &ObjectName, bytes: Bytes) -> Result<()> {
        let mut fake = self.lock();
        fake.is_down |= fake.puts_left == Some(0);
        fake.puts_left = fake.puts_left.map(|left| left.saturating_sub(1));
        fake.check()?;
        fake.objects.insert(name.clone(), bytes);
        Ok(())
    }

    async fn get(&self, name: &ObjectName) -> Result<Option<Bytes>> {
        let delay = self.lock().delay;
        self.lock().gets += 1;
        if !delay.is_zero() {
            tokio::time::sleep(delay).await;
        }
        let fake = self.lock();
        fake.check()?;
        if let Some(kind) = fake.get_error {
            return Err(kind.because("the get is refused"));
        }
        Ok(fake.objects.get(name).cloned())
    }

    async fn delete(&self, names: Vec<ObjectName>) -> Result<()> {
        let mut fake = self.lock();
        fake.check()?;
        fake.objects.retain(|name, _| !names.contains(name));
        Ok(())
    }

    async fn list(&self, group: ObjectGroup) -> Result<TryStream<Vec<ObjectName>>> {
        let fake = self.lock();
        let names: Vec<_> =
            fake.objects.keys().filter(|name| name.group() == group).cloned().collect();
        fake.check()?;
        Ok(stream_of([names]))
    }

    async fn capacity(&self) -> Result<Capacity> {
        let fake = self.lock();
        let used: usize = fake.objects.values().map(Bytes::len).sum();
        fake.check()?;
        Ok(Capacity { free: Some((1 << 40) - used as u64), withdrawn: false })
    }
}

struct Fixture {
    store: Arc<BlobStore>,
    fakes: Vec<Arc<Mutex<FakeStorage>>>,
}

fn layout(level: &str) -> Layout {
    Layout { unit: UNIT, ..Layout::of(level.parse().unwrap()) }
}

/// Every other kibibyte can be compressed.
fn contents(seed: u64, size: usize) -> Bytes {
    let mut bytes = vec![7; size];
    let mut random = fastrand::Rng::with_seed(seed);
    for chunk in bytes.chunks_mut(1024).step_by(2) {
        random.fill(chunk);
    }
    bytes.into()
}

impl Fixture {
    /// Makes one branch in each of the failure `domains`.
    async fn new(domains: impl IntoIterator<Item = usize>) -> Self {
        let store = BlobStore::new(PoolKey::random());
        let mut fakes = Vec::new();
        let mut branches = Vec::new();
        for (domain, number) in domains.into_iter().zip(0..) {
            let fake = Arc::new(Mutex::new(FakeStorage::default()));
            branches.push(Branch::new(
                number,
                format!("branch {number}"),
                domain.to_string(),
                fake.clone(),
            ));
            fakes.push(fake);
        }
        store.set_branches(branches);
        store.probe().await;
        Self { store, fakes }
    }

    async fn write(&self, layout: Layout, bytes: &Bytes) -> Result<Blob> {
        let chunks: Vec<_> = bytes.chunks(10_000).map(Bytes::copy_from_slice).collect();
        Ok(self.store.write(layout, None, stream_of(chunks).boxed()).await?.0)
    }

    async fn read(&self, blob: &Blob, range: Range<usize>) -> Result<Vec<u8>> {
        let reference = self.store.reference(blob.id);
        let range = range.start as u64..range.end as u64;
        Ok(self
            .store
            .read(blob.clone().into(), reference, range)
            .await?
            .try_collect::<Vec<_>>()
            .await?
            .concat())
    }

    fn stored(&self) -> usize {
        self.fakes
            .iter()
            .map(|fake| fake.lock().objects.values().map(Bytes::len).sum::<usize>())
            .sum()
    }

    fn take_gets(&self) -> Vec<usize> {
        self.fakes.iter().map(|fake| std::mem::take(&mut fake.lock().gets)).collect()
    }
}

#[derive(Debug, Clone, Copy)]
enum BranchFault {
    Down,
    Emptied,
    Flipped,
    /// Each object has another's name.
    Swapped,
}

fn inject(fake: &mut FakeStorage, fault: BranchFault, random: &mut fastrand::Rng) {
    let flip = |object: &mut Bytes, random: &mut fastrand::Rng| {
        let mut bytes = object.to_vec();
        bytes[random.usize(..object.len())] ^= 1 << random.u8(..8);
        *object = bytes.into();
    };
    match fault {
        BranchFault::Down => fake.is_down = true,
        BranchFault::Swapped if fake.objects.len() > 1 => {
            let mut last = fake.objects.values().next_back().cloned().unwrap();
            for object in fake.objects.values_mut() {
                std::mem::swap(object, &mut last);
            }
        }
        BranchFault::Emptied | BranchFault::Swapped => fake.objects.clear(),
        BranchFault::Flipped => {
            for object in fake.objects.values_mut() {
                flip(object, random);
            }
        }
    }
}

/// Tries every set of lost branches. The expected tolerance comes from the level's name alone.
async fn check_all_losses(level: &str, compress: bool, size: usize, seed: u64) {
    let layout = Layout { compress, ..layout(level) };
    let bytes = contents(seed, size);
    let mut random = fastrand::Rng::with_seed(seed);
    let width = layout.level.width();
    let fixture = Fixture::new(0..width).await;
    let blob = fixture.write(layout, &bytes).await.unwrap();
    let intact: Vec<_> = fixture.fakes.iter().map(|fake| fake.lock().objects.clone()).collect();
    let number =
        |after: &str| level.split_once(after).map(|(_, rest)| rest[..1].parse::<u32>().unwrap());
    let tolerated = number("+").or(number("mirror:").map(|copies| copies - 1)).unwrap_or(0);
    for lost in 0u32..1 << width {
        let is_lost = |number: BranchNo| lost >> number & 1 == 1;
        for ((fake, objects), number) in fixture.fakes.iter().zip(&intact).zip(0..) {
            *fake.lock() = FakeStorage { objects: objects.clone(), ..FakeStorage::default() };
            if is_lost(number) {
                let fault = random
                    .choice([
                        BranchFault::Down,
                        BranchFault::Emptied,
                        BranchFault::Flipped,
                        BranchFault::Swapped,
                    ])
                    .unwrap();
                inject(&mut fake.lock(), fault, &mut random);
            }
        }
        // Half the time the reader keeps what it learned from the last set, which is now wrong.
        if random.bool() {
            fixture.store.probe().await;
            fixture.store.damaged.retain(|_| false);
        }
        // Mirrored stripes survive more losses, as long as each piece keeps a copy.
        let kept: HashSet<_> =
            blob.shards().filter(|(branch, _)| !is_lost(*branch)).map(|(_, name)| name).collect();
        let must_read =
            lost.count_ones() <= tolerated || blob.shards().all(|(_, name)| kept.contains(&name));
        let start = random.usize(..=size);
        for range in [0..size, start..random.usize(start..=size), start..size.min(start + 1)] {
            match fixture.read(&blob, range.clone()).await {
                Ok(read) => assert!(
                    read == bytes[range.clone()],
                    "{level} gave wrong bytes at {range:?} without {lost:b}"
                ),
                Err(error) => assert!(
                    !must_read && error.kind == Kind::Unavailable,
                    "{level} without {lost:b}: {error}"
                ),
            }
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 24, rng_seed: RngSeed::Fixed(9), failure_persistence: None, ..Default::default() })]

    #[test]
    fn every_level_reads_right_after_any_losses_that_it_tolerates_and_never_wrong(
        size in prop_oneof![0..20usize, 8190..8196usize, 0..200_000usize, (1..13usize, 0..3usize).prop_map(|(units, off)| units * UNIT as usize + off - 1)],
        compress: bool,
        seed: u64,
    ) {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
        for level in LEVELS {
            runtime.block_on(check_all_losses(level, compress, size, seed));
        }
    }
}

#[tokio::test]
async fn a_blob_takes_little_more_than_its_level_needs_and_stores_no_plaintext() {
    for (size, compress, max_stored) in
        [(1_000_001, false, 1_510_000), (100, false, 3 * 140), (1_000_000, true, 800_000)]
    {
        let fixture = Fixture::new(0..8).await;
        fixture.write(Layout { compress, ..layout("ec:4+2") }, &contents(1, size)).await.unwrap();
        assert!((size / 2..max_stored).contains(&fixture.stored()), "{size}: {}", fixture.stored());
        let is_plain = |object: &Bytes| object.windows(8).any(|window| window == [7; 8]);
        assert!(!fixture.fakes.iter().any(|fake| fake.lock().objects.values().any(is_plain)));
    }
}

#[tokio::test]
async fn a_range_fetches_only_its_own_shards_and_a_hung_mirror_is_bypassed() {
    let fixture = Fixture::new(0..4).await;
    let bytes = contents(2, 40 * UNIT as usize);
    let blob = fixture.write(layout("stripe:4"), &bytes).await.unwrap();
    fixture.read(&blob, 5 * UNIT as usize - 1..5 * UNIT as usize + 1).await.unwrap();
    assert_eq!(fixture.take_gets().iter().sum::<usize>(), 2);

    let fixture = Fixture::new(0..2).await;
    let bytes = contents(2, 200 * UNIT as usize);
    let blob = fixture.write(layout("mirror:2"), &bytes).await.unwrap();
    fixture.fakes[0].lock().delay = Duration::from_secs(3600);
    assert!(fixture.read(&blob, 0..bytes.len()).await.unwrap() == bytes);
    assert!(fixture.take_gets()[0] < 100);
}

#[tokio::test]
async fn no_two_shards_of_a_stripe_share_a_failure_domain_and_parity_rotates_or_stays() {
    let fixture = Fixture::new([0, 0, 0, 1, 2, 3]).await;
    let bytes = contents(3, 12 * UNIT as usize);
    let refusal = fixture.write(layout("ec:3+2"), &contents(3, 1)).await.unwrap_err();
    assert!(
        refusal.kind == Kind::Full && refusal.message.contains("ec:3+2 needs 5 branches"),
        "{refusal}"
    );
    for (parity_on, holders) in [(vec![], 4), (vec![4], 1)] {
        let blob = fixture
            .write(Layout { parity_on: parity_on.clone(), ..layout("ec:3+1") }, &bytes)
            .await
            .unwrap();
        assert!((0..4).all(|stripe| {
            blob.branches_of(stripe).iter().filter(|number| **number < 3).count() == 1
        }));
        let parity: HashSet<_> = (0..4).map(|stripe| blob.branches_of(stripe)[3]).collect();
        assert!(parity.len() == holders && parity_on.iter().all(|number| parity.contains(number)));
    }
}

#[tokio::test]
async fn a_write_that_loses_a_branch_midway_ends_at_its_full_level_or_is_refused() {
    let bytes = contents(4, 1200 * UNIT as usize);
    for (level, branches, succeeds) in
        [("ec:4+2", 8, true), ("ec:4+2", 7, false), ("stripe:6", 6, false)]
    {
        let fixture = Fixture::new(0..branches).await;
        // The fullest branches are not chosen at first, so the two that fail are in use.
        for fake in &fixture.fakes[6..] {
            fake.lock().objects.insert(BlobId::random().shard_name(0, 0), vec![0; 1 << 20].into());
        }
        fixture.store.probe().await;
        fixture.fakes[0].lock().puts_left = Some(20);
        fixture.fakes[1].lock().puts_left = Some(30);
        let written = fixture.write(layout(level), &bytes).await;
        assert_eq!(
            written.as_ref().err().map(|error| error.kind),
            (!succeeds).then_some(Kind::Full),
            "{level}"
        );
        if let Ok(blob) = written {
            assert!(blob.shards().all(|(branch, name)| branch > 1
                && fixture.fakes[usize::from(branch)].lock().objects.contains_key(&name)));
            for fake in &fixture.fakes[2..4] {
                fake.lock().is_down = true;
            }
            assert!(fixture.read(&blob, 0..bytes.len()).await.unwrap() == bytes);
        }
    }
}

#[tokio::test]
async fn neither_stalled_readers_nor_large_copies_use_up_the_budget() {
    let fixture = Fixture::new(0..4).await;
    let bytes = contents(3, 33 << 20);
    let open = async |blob: &Blob| {
        fixture
            .store
            .read(blob.clone().into(), fixture.store.reference(blob.id), 0..blob.size)
            .await
            .unwrap()
    };
    let blob = fixture.write(Layout::of("stripe:4".parse().unwrap()), &bytes).await.unwrap();
    let mut stalled = Vec::new();
    for _ in 0..100 {
        stalled.push(open(&blob).await);
    }
    assert!(fixture.read(&blob, 1..5 << 20).await.unwrap() == bytes[1..5 << 20]);
    drop(stalled);

    let widest = Layout { unit: 4 << 20, ..blob.layout };
    let blob = fixture.write(widest.clone(), &bytes).await.unwrap();
    let copy =
        async || fixture.store.write(widest.clone(), None, open(&blob).await).await.unwrap().0;
    let copies = futures_util::future::join_all([(); 4].map(|()| copy())).await;
    assert!(copies.iter().all(|copy| copy.size == blob.size && copy.is_valid()));
}

#[tokio::test]
async fn a_description_that_could_not_have_been_written_is_invalid() {
    let blob =
        Fixture::new(0..2).await.write(layout("mirror:2"), &contents(4, 50_000)).await.unwrap();
    let changes: [fn(&mut Blob); 5] = [
        |blob| blob.layout.unit = 0,
        |blob| blob.size = u64::MAX,
        |blob| blob.runs.clear(),
        |blob| blob.runs[0].stripes.start = 1,
        |blob| blob.runs[0].branches.truncate(1),
    ];
    assert!(blob.is_valid());
    for change in changes {
        let mut changed = blob.clone();
        change(&mut changed);
        assert!(!changed.is_valid(), "{changed:?}");
    }
}

#[tokio::test]
async fn only_a_missing_or_corrupt_shard_counts_as_damaged_whatever_error_a_branch_gives() {
    let fixture = Fixture::new(0..4).await;
    let blob = fixture.write(layout("mirror:4"), &contents(5, 100)).await.unwrap();
    let mut random = fastrand::Rng::with_seed(5);
    inject(&mut fixture.fakes[0].lock(), BranchFault::Emptied, &mut random);
    inject(&mut fixture.fakes[1].lock(), BranchFault::Flipped, &mut random);
    fixture.fakes[2].lock().get_error = Some(Kind::Conflict);

    let mut counts = VerifyCounts::default();
    fixture
        .store
        .verify_stripe(&blob, 0, &RateLimiter::new(|| 1 << 30), &mut counts)
        .await
        .unwrap();
    assert_eq!((counts.damaged_shards, counts.unchecked_shards), (2, 1));
    let damaged: Vec<_> = fixture.store.damaged.all().iter().map(|shard| shard.branch).collect();
    assert_eq!(damaged, [0, 1]);
}
