//! Merges a mount's change with the write before it, if that has not been sent yet. A program that
//! writes a temporary file, sets its mode and renames it then costs the owner one write, and a file
//! that is deleted at once costs it nothing.

use crate::{
    backend::{Entry, Step},
    cache::stores::QueuedWrite,
};

pub enum Merged {
    /// This one write takes the place of both.
    Into(Box<QueuedWrite>),
    /// Neither write is needed.
    Nothing,
}

/// `earlier` is the latest write at the path of `later`, and `replaced` is what a move replaces.
pub fn merge(
    earlier: &QueuedWrite,
    later: &QueuedWrite,
    replaced: Option<&Entry>,
) -> Option<Merged> {
    let Step::Write { base: first_base, details: first_details, delta, .. } = &earlier.step else {
        return None;
    };
    let builds_on_it = later.step.bases().next() == earlier.provisional_etag();
    if !builds_on_it || earlier.place != later.place {
        return None;
    }
    let mut merged = match &later.step {
        Step::Delete { .. } if first_base.is_none() => return Some(Merged::Nothing),
        Step::Delete { .. } => {
            QueuedWrite { step: Step::Delete { base: *first_base }, ..later.clone() }
        }
        // A delta is of no use without its base, unless it fits the base of the earlier one too.
        Step::Write { delta: Some(new), .. }
            if new.kept > 0 && !delta.as_ref().is_some_and(|old| new.includes(old)) =>
        {
            return None;
        }
        Step::Write { .. } => later.clone(),
        Step::Patch { patch, .. } if patch.properties.is_empty() && patch.attributes.is_none() => {
            earlier.clone()
        }
        // The contents are already on their way to the old name.
        Step::Move { .. } if earlier.early_upload.is_some() => return None,
        Step::Move { .. }
            if first_base.is_none() && delta.as_ref().is_none_or(|one| one.kept == 0) =>
        {
            let mut moved = QueuedWrite { made: later.made, ..earlier.clone() };
            moved.place.path = later.to.clone()?;
            moved
        }
        _ => return None,
    };
    if let (Step::Write { base, modified, details, .. }, Some(entry)) =
        (&mut merged.step, &mut merged.provisional_entry)
    {
        match &later.step {
            Step::Patch { patch, .. } => {
                patch.apply_to_meta(&mut entry.meta);
                *modified = Some(entry.meta.modified);
                details.nanoseconds = entry.meta.nanoseconds;
                details.mode = patch.mode.or(details.mode);
            }
            Step::Move { replaces, .. } => {
                *base = *replaces;
                entry.name = merged.place.path.name().unwrap_or_default().into();
                entry.properties = replaced.map(|old| old.properties.clone()).unwrap_or_default();
            }
            _ => {
                *base = *first_base;
                details.mode = details.mode.or(first_details.mode);
            }
        }
    }
    Some(Merged::Into(merged.into()))
}
