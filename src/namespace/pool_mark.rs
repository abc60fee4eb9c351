//! The part of an exposure that says it is a pool. It is signed with the pool's key, so only a peer
//! that has the key can announce itself as the keeper.

use aws_lc_rs::signature::{ED25519, Ed25519KeyPair, KeyPair, UnparsedPublicKey};
use data_encoding::HEXLOWER;
use serde::{Deserialize, Serialize};
use voms::{PeerId, Serial, VoPath};

pub const MAX_STANDBYS: usize = 4;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct PoolMark {
    /// This is derived from the hash of `public_key`.
    pub id: Serial,
    /// This grows each time that a keeper takes the pool over.
    pub epoch: u32,
    /// The peers that serve reads while the keeper is unreachable.
    pub standbys: Vec<PeerId>,
    public_key: String,
    signature: String,
}

fn id_of(public_key: &[u8]) -> Serial {
    let hash = blake3::hash(public_key);
    Serial(std::array::from_fn(|at| hash.as_bytes()[at]))
}

fn signed_message(keeper: PeerId, path: &VoPath, epoch: u32) -> String {
    format!("{keeper} keeps from epoch {epoch} the pool {}", path.key())
}

impl PoolMark {
    pub fn id_for(signer: &Ed25519KeyPair) -> Serial {
        id_of(signer.public_key().as_ref())
    }

    pub fn new(
        signer: &Ed25519KeyPair,
        keeper: PeerId,
        path: &VoPath,
        epoch: u32,
        standbys: Vec<PeerId>,
    ) -> Self {
        let signature = signer.sign(signed_message(keeper, path, epoch).as_bytes());
        let [public_key, signature] =
            [signer.public_key().as_ref(), signature.as_ref()].map(|bytes| HEXLOWER.encode(bytes));
        Self { id: Self::id_for(signer), epoch, standbys, public_key, signature }
    }

    pub(super) fn is_signed_for(&self, keeper: PeerId, path: &VoPath) -> bool {
        let [key, signature] = [&self.public_key, &self.signature]
            .map(|text| HEXLOWER.decode(text.as_bytes()).unwrap_or_default());
        let message = signed_message(keeper, path, self.epoch);
        id_of(&key) == self.id
            && UnparsedPublicKey::new(&ED25519, key).verify(message.as_bytes(), &signature).is_ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mark_holds_only_for_its_keeper_path_epoch_and_key() {
        let [key, other] =
            [1, 2].map(|seed| Ed25519KeyPair::from_seed_unchecked(&[seed; 32]).unwrap());
        let ada = PeerId([1; 16]);
        let eve = PeerId([2; 16]);
        let path = "/p".parse().unwrap();
        let mark = PoolMark::new(&key, ada, &path, 1, Vec::new());
        assert!(mark.is_signed_for(ada, &path));
        assert!(
            !mark.is_signed_for(eve, &path) && !mark.is_signed_for(ada, &"/q".parse().unwrap())
        );
        assert!(!PoolMark { epoch: 2, ..mark.clone() }.is_signed_for(ada, &path));
        let forged = PoolMark { id: mark.id, ..PoolMark::new(&other, eve, &path, 2, Vec::new()) };
        assert!(!forged.is_signed_for(eve, &path));
    }
}
