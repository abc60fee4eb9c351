//! Blobs on shelves in memory, which can be slow, away, full or spoilt.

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
pub struct Fake {
    pub objects: BTreeMap<Name, Bytes>,
    pub away: bool,
    /// It goes away after so many more puts.
    pub puts_left: Option<usize>,
    pub delay: Duration,
    pub gets: usize,
}

impl Fake {
    fn check(&self) -> Result<()> {
        if self.away { Err(Kind::Unavailable.because("it is away")) } else { Ok(()) }
    }
}

#[async_trait]
impl Shelf for Mutex<Fake> {
    async fn put(&self, name: &Name, bytes: Bytes) -> Result<()> {
        let mut fake = self.lock();
        fake.away |= fake.puts_left == Some(0);
        fake.puts_left = fake.puts_left.map(|left| left.saturating_sub(1));
        fake.check().map(|()| drop(fake.objects.insert(name.clone(), bytes)))
    }

    async fn get(&self, name: &Name) -> Result<Option<Bytes>> {
        let delay = self.lock().delay;
        self.lock().gets += 1;
        if !delay.is_zero() {
            tokio::time::sleep(delay).await;
        }
        let fake = self.lock();
        fake.check().map(|()| fake.objects.get(name).cloned())
    }

    async fn delete(&self, names: Vec<Name>) -> Result<()> {
        let mut fake = self.lock();
        fake.check().map(|()| fake.objects.retain(|name, _| !names.contains(name)))
    }

    async fn list(&self, group: Group) -> Result<TryStream<Vec<Name>>> {
        let fake = self.lock();
        let names: Vec<_> =
            fake.objects.keys().filter(|name| name.group() == group).cloned().collect();
        fake.check().map(|()| stream_of([names]))
    }

    async fn room(&self) -> Result<Room> {
        let fake = self.lock();
        let used: usize = fake.objects.values().map(Bytes::len).sum();
        fake.check().map(|()| Room { free: Some((1 << 40) - used as u64), withdrawn: false })
    }
}

struct Rig {
    array: Arc<Array>,
    fakes: Vec<Arc<Mutex<Fake>>>,
}

fn layout(level: &str) -> Layout {
    Layout { unit: UNIT, ..Layout::of(level.parse().unwrap()) }
}

/// Every other kibibyte can be compressed.
fn contents(seed: u64, size: usize) -> Bytes {
    let (mut bytes, mut random) = (vec![7; size], fastrand::Rng::with_seed(seed));
    bytes.chunks_mut(1024).step_by(2).for_each(|chunk| random.fill(chunk));
    bytes.into()
}

impl Rig {
    /// A branch at each of `sites`.
    async fn at(sites: impl IntoIterator<Item = usize>) -> Self {
        let (array, mut fakes, mut branches) =
            (Array::new(PoolKey::random()), Vec::new(), Vec::new());
        for (site, number) in sites.into_iter().zip(0..) {
            let fake = Arc::new(Mutex::new(Fake::default()));
            branches.push(Branch::new(
                number,
                format!("branch {number}"),
                site.to_string(),
                fake.clone(),
            ));
            fakes.push(fake);
        }
        array.set_branches(branches);
        array.probe().await;
        Self { array, fakes }
    }

    async fn write(&self, layout: Layout, bytes: &Bytes) -> Result<Blob> {
        let chunks: Vec<_> = bytes.chunks(10_000).map(Bytes::copy_from_slice).collect();
        Ok(self.array.write(layout, None, stream_of(chunks).boxed()).await?.0)
    }

    async fn read(&self, blob: &Blob, range: Range<usize>) -> Result<Vec<u8>> {
        let (lease, range) = (self.array.lease(blob.id), range.start as u64..range.end as u64);
        Ok(self
            .array
            .read(blob.clone().into(), lease, range)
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
enum Loss {
    Away,
    Emptied,
    Flipped,
    /// Each object has another's name.
    Swapped,
}

fn spoil(fake: &mut Fake, loss: Loss, random: &mut fastrand::Rng) {
    let flip = |object: &mut Bytes, random: &mut fastrand::Rng| {
        let mut bytes = object.to_vec();
        bytes[random.usize(..object.len())] ^= 1 << random.u8(..8);
        *object = bytes.into();
    };
    match loss {
        Loss::Away => fake.away = true,
        Loss::Swapped if fake.objects.len() > 1 => {
            let mut last = fake.objects.values().next_back().cloned().unwrap();
            fake.objects.values_mut().for_each(|object| std::mem::swap(object, &mut last));
        }
        Loss::Emptied | Loss::Swapped => fake.objects.clear(),
        Loss::Flipped => fake.objects.values_mut().for_each(|object| flip(object, random)),
    }
}

/// Tries every set of lost branches. What a level tolerates is worked out here from its name alone.
async fn survive(level: &str, compress: bool, size: usize, seed: u64) {
    let (layout, bytes, mut random) = (
        Layout { compress, ..layout(level) },
        contents(seed, size),
        fastrand::Rng::with_seed(seed),
    );
    let width = layout.level.width();
    let rig = Rig::at(0..width).await;
    let blob = rig.write(layout, &bytes).await.unwrap();
    let sound: Vec<_> = rig.fakes.iter().map(|fake| fake.lock().objects.clone()).collect();
    let number =
        |after: &str| level.split_once(after).map(|(_, rest)| rest[..1].parse::<u32>().unwrap());
    let tolerated = number("+").or(number("mirror:").map(|copies| copies - 1)).unwrap_or(0);
    for lost in 0u32..1 << width {
        let is_lost = |number: BranchNo| lost >> number & 1 == 1;
        for ((fake, objects), number) in rig.fakes.iter().zip(&sound).zip(0..) {
            *fake.lock() = Fake { objects: objects.clone(), ..Fake::default() };
            if is_lost(number) {
                let loss = random
                    .choice([Loss::Away, Loss::Emptied, Loss::Flipped, Loss::Swapped])
                    .unwrap();
                spoil(&mut fake.lock(), loss, &mut random);
            }
        }
        // Half the time the reader goes by what it learned of the last set, which is now wrong.
        if random.bool() {
            rig.array.probe().await;
            rig.array.forget_damage(|_| true);
        }
        // Mirrored stripes outlast more, if each piece keeps a copy.
        let kept: HashSet<_> =
            blob.shards().filter(|(branch, _)| !is_lost(*branch)).map(|(_, name)| name).collect();
        let must_read =
            lost.count_ones() <= tolerated || blob.shards().all(|(_, name)| kept.contains(&name));
        let start = random.usize(..=size);
        for range in [0..size, start..random.usize(start..=size), start..size.min(start + 1)] {
            match rig.read(&blob, range.clone()).await {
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
        LEVELS.iter().for_each(|level| runtime.block_on(survive(level, compress, size, seed)));
    }
}

#[tokio::test]
async fn a_blob_takes_little_more_than_its_level_asks_and_shows_nothing_of_itself() {
    for (size, compress, most) in
        [(1_000_001, false, 1_510_000), (100, false, 3 * 140), (1_000_000, true, 800_000)]
    {
        let rig = Rig::at(0..8).await;
        rig.write(Layout { compress, ..layout("ec:4+2") }, &contents(1, size)).await.unwrap();
        assert!((size / 2..most).contains(&rig.stored()), "{size}: {}", rig.stored());
        let is_plain = |object: &Bytes| object.windows(8).any(|window| window == [7; 8]);
        assert!(!rig.fakes.iter().any(|fake| fake.lock().objects.values().any(is_plain)));
    }
}

#[tokio::test]
async fn a_range_fetches_only_its_own_shards_and_a_hung_mirror_is_passed_by() {
    let (rig, bytes) = (Rig::at(0..4).await, contents(2, 40 * UNIT as usize));
    let blob = rig.write(layout("stripe:4"), &bytes).await.unwrap();
    rig.read(&blob, 5 * UNIT as usize - 1..5 * UNIT as usize + 1).await.unwrap();
    assert_eq!(rig.take_gets().iter().sum::<usize>(), 2);

    let (rig, bytes) = (Rig::at(0..2).await, contents(2, 200 * UNIT as usize));
    let blob = rig.write(layout("mirror:2"), &bytes).await.unwrap();
    rig.fakes[0].lock().delay = Duration::from_secs(3600);
    assert!(rig.read(&blob, 0..bytes.len()).await.unwrap() == bytes);
    assert!(rig.take_gets()[0] < 100);
}

#[tokio::test]
async fn no_two_shards_of_a_stripe_share_a_site_and_parity_rotates_or_stays() {
    let (rig, bytes) = (Rig::at([0, 0, 0, 1, 2, 3]).await, contents(3, 12 * UNIT as usize));
    let refusal = rig.write(layout("ec:3+2"), &contents(3, 1)).await.unwrap_err();
    assert!(
        refusal.kind == Kind::Full && refusal.message.contains("ec:3+2 needs 5 branches"),
        "{refusal}"
    );
    for (parity_on, holders) in [(vec![], 4), (vec![4], 1)] {
        let blob = rig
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
        let rig = Rig::at(0..branches).await;
        // The fullest are left out at first, so the two that fail are among those in use.
        rig.fakes[6..].iter().for_each(|fake| {
            drop(fake.lock().objects.insert(BlobId::random().shard(0, 0), vec![0; 1 << 20].into()))
        });
        rig.array.probe().await;
        [(0, 20), (1, 30)]
            .iter()
            .for_each(|(at, puts)| rig.fakes[*at].lock().puts_left = Some(*puts));
        let written = rig.write(layout(level), &bytes).await;
        assert_eq!(
            written.as_ref().err().map(|error| error.kind),
            (!succeeds).then_some(Kind::Full),
            "{level}"
        );
        if let Ok(blob) = written {
            assert!(blob.shards().all(|(branch, name)| branch > 1
                && rig.fakes[usize::from(branch)].lock().objects.contains_key(&name)));
            rig.fakes[2..4].iter().for_each(|fake| fake.lock().away = true);
            assert!(rig.read(&blob, 0..bytes.len()).await.unwrap() == bytes);
        }
    }
}

#[tokio::test]
async fn neither_stalled_readers_nor_large_copies_use_up_the_budget() {
    let (rig, bytes) = (Rig::at(0..4).await, contents(3, 33 << 20));
    let open = async |blob: &Blob| {
        rig.array.read(blob.clone().into(), rig.array.lease(blob.id), 0..blob.size).await.unwrap()
    };
    let blob = rig.write(Layout::of("stripe:4".parse().unwrap()), &bytes).await.unwrap();
    let mut stalled = Vec::new();
    for _ in 0..100 {
        stalled.push(open(&blob).await);
    }
    assert!(rig.read(&blob, 1..5 << 20).await.unwrap() == bytes[1..5 << 20]);
    drop(stalled);

    let widest = Layout { unit: 4 << 20, ..blob.layout };
    let blob = rig.write(widest.clone(), &bytes).await.unwrap();
    let copy = async || rig.array.write(widest.clone(), None, open(&blob).await).await.unwrap().0;
    let copies = futures_util::future::join_all([(); 4].map(|()| copy())).await;
    assert!(copies.iter().all(|copy| copy.size == blob.size && copy.is_sound()));
}

#[tokio::test]
async fn a_description_that_could_not_have_been_written_is_not_sound() {
    let blob = Rig::at(0..2).await.write(layout("mirror:2"), &contents(4, 50_000)).await.unwrap();
    let changes: [fn(&mut Blob); 5] = [
        |blob| blob.layout.unit = 0,
        |blob| blob.size = u64::MAX,
        |blob| blob.runs.clear(),
        |blob| blob.runs[0].stripes.start = 1,
        |blob| blob.runs[0].branches.truncate(1),
    ];
    assert!(blob.is_sound());
    for change in changes {
        let mut changed = blob.clone();
        change(&mut changed);
        assert!(!changed.is_sound(), "{changed:?}");
    }
}
