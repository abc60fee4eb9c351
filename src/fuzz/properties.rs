//! Runs each check on its seeds, on mutations of them, and on random inputs.

use proptest::{
    collection::vec,
    prelude::*,
    sample::{Index, select},
    test_runner::{Config, RngSeed, TestRunner},
};

use super::*;

#[derive(Debug, Clone)]
enum Mutation {
    Set(u8),
    Flip(u8),
    /// Replaces this many bytes with the given ones.
    Replace(usize, Vec<u8>),
    /// Inserts this many bytes from elsewhere in the input.
    Copy(Index, usize),
    Truncate,
}

fn mutate(mut input: Vec<u8>, (at, mutation): (Index, Mutation)) -> Vec<u8> {
    let length = input.len();
    let at = at.index(length + 1);
    match mutation {
        Mutation::Set(_) | Mutation::Flip(_) if at == length => {}
        Mutation::Set(byte) => input[at] = byte,
        Mutation::Flip(bit) => input[at] ^= 1 << bit,
        Mutation::Replace(count, bytes) => drop(input.splice(at..length.min(at + count), bytes)),
        Mutation::Copy(from, count) => {
            let from = from.index(length + 1);
            let copy = input[from..length.min(from + count)].to_vec();
            input.splice(at..at, copy);
        }
        Mutation::Truncate => input.truncate(at),
    }
    input
}

fn inputs(seeds: Vec<Vec<u8>>, words: &[&str]) -> impl Strategy<Value = Vec<u8>> + use<> {
    let word = select(super::seeds(words.iter().chain(&[""])));
    let piece = prop_oneof![3 => word, 1 => any::<char>().prop_map(|c| c.to_string().into_bytes())];
    let mutation = prop_oneof![
        2 => any::<u8>().prop_map(Mutation::Set),
        2 => (0..8u8).prop_map(Mutation::Flip),
        6 => (0..4usize, piece.clone()).prop_map(|(count, bytes)| Mutation::Replace(count, bytes)),
        2 => (any::<Index>(), 1..40usize).prop_map(|(from, count)| Mutation::Copy(from, count)),
        1 => Just(Mutation::Truncate),
    ];
    let mutated = (select(seeds), vec((any::<Index>(), mutation), 1..4))
        .prop_map(|(seed, mutations)| mutations.into_iter().fold(seed, mutate));
    prop_oneof![
        8 => mutated,
        1 => vec(piece, 0..12).prop_map(|pieces| pieces.concat()),
        1 => vec(any::<u8>(), 0..80),
    ]
}

fn check_parser(parser: &Parser, cases: u32) {
    let seeds = (parser.seeds)();
    for seed in &seeds {
        assert!((parser.check)(seed).is_some(), "a seed is refused: {}", seed.escape_ascii());
    }
    let config = Config {
        cases,
        rng_seed: RngSeed::Fixed(7),
        failure_persistence: None,
        ..Config::default()
    };
    let result = TestRunner::new(config).run(&inputs(seeds, parser.words), |input| {
        (parser.check)(&input);
        Ok(())
    });
    if let Err(proptest::test_runner::TestError::Fail(why, input)) = &result {
        panic!("{why}\non the input {}", input.escape_ascii());
    }
    result.unwrap();
}

macro_rules! properties {
    ($($(#[$attribute:meta])* $name:ident: $parser:expr, $cases:literal;)*) => {$(
        $(#[$attribute])*
        #[test]
        fn $name() {
            check_parser(&$parser, $cases);
        }
    )*};
}

properties! {
    a_path_stays_in_the_tree_and_in_its_limits: paths::VO_PATH, 300;
    a_url_names_one_path_however_it_is_spelled: paths::URL, 500;
    #[cfg(unix)]
    a_name_on_disk_is_found_by_the_name_shown: paths::DISK_NAME, 1000;
    an_if_field_means_the_same_when_written_again: requests::IF_FIELD, 1000;
    ranges_stay_within_the_file: requests::RANGE, 1000;
    a_property_can_be_given_back: requests::XML, 500;
    frames_do_not_depend_on_how_they_are_cut: frames::FRAMES, 500;
    a_message_survives_being_passed_on: frames::JSON, 1000;
    a_node_holds_only_what_was_signed: gossip::FRAMES, 200;
    a_record_is_applied_or_is_a_fault: records::RECORD, 500;
    a_code_has_one_spelling: invitations::CODE, 500;
    any_invitation_survives_printing: invitations::BODY, 300;
    a_policy_is_refused_or_decides: policies::POLICY, 200;
    a_request_is_refused_or_decided: policies::REQUEST, 200;
    a_value_has_its_type_and_equals_itself: policies::VALUE, 500;
    a_function_gives_the_type_that_it_declares: policies::FUNCTION, 500;
}
