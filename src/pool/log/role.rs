//! What a peer that has a pool's key does for that pool.

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum PoolRole {
    /// The peer follows the log and serves reads. It becomes the keeper only when its user says so.
    Standby,
    /// The pool is this peer's own, but the local copy is missing or old, or the peer has met a
    /// fence. It keeps trying to take the pool over again, until it finds that it has a successor.
    Recovering,
    /// The peer is the keeper, as far as it knows.
    Keeper {
        /// The branches have shown, since this process started, that the directory in memory is the
        /// latest. Until then, the keeper changes and deletes nothing.
        is_confirmed: bool,
        /// This is false only if the local copy names this peer as the keeper and the saved
        /// descriptor does not, as after a crash between writing the two. Such a keeper steps down
        /// to a standby.
        is_own: bool,
    },
}

impl PoolRole {
    /// The role of a peer that has just created the pool or taken it over.
    pub const NEW_KEEPER: Self = Self::Keeper { is_confirmed: true, is_own: true };

    pub fn not_keeper(is_own: bool) -> Self {
        if is_own { Self::Recovering } else { Self::Standby }
    }

    pub fn is_keeper(self) -> bool {
        matches!(self, Self::Keeper { .. })
    }

    pub fn is_confirmed_keeper(self) -> bool {
        matches!(self, Self::Keeper { is_confirmed: true, .. })
    }

    pub fn is_unconfirmed_keeper(self) -> bool {
        matches!(self, Self::Keeper { is_confirmed: false, .. })
    }

    /// See [`PoolDescriptor::is_own`](crate::pool::PoolDescriptor::is_own).
    pub fn is_own(self) -> bool {
        matches!(self, Self::Recovering | Self::Keeper { is_own: true, .. })
    }

    /// This has no effect on a peer that has stepped down in the meantime.
    pub fn confirm(&mut self) {
        if let Self::Keeper { is_confirmed, .. } = self {
            *is_confirmed = true;
        }
    }

    /// A keeper steps down when it meets a fence, or a log that goes further than its directory.
    pub fn step_down(&mut self) {
        *self = Self::not_keeper(self.is_own());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_keeper_that_steps_down_is_not_confirmed_afterwards_and_recovers_only_its_own_pool() {
        for (is_own, expected) in [(true, PoolRole::Recovering), (false, PoolRole::Standby)] {
            let mut role = PoolRole::Keeper { is_confirmed: false, is_own };
            role.step_down();
            role.confirm();
            assert_eq!(role, expected);
            role.step_down();
            assert_eq!(role, expected);
        }
    }
}
