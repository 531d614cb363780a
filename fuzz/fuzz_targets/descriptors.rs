#![no_main]

use ccid_bridge_proto::proto::{EXTENDED_DATA_MAX, Identity, MAX_SLOTS};
use ccid_bridge_text::is_unprintable;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let mut identity = Identity::default();
    for id in Identity::DESCRIPTORS {
        identity.learn(id, input);
    }
    // The daemon passes identities on.
    let mut passed_on = Identity::default();
    for id in Identity::DESCRIPTORS {
        passed_on.learn(id, &identity.descriptor(id));
    }
    assert_eq!(passed_on.capabilities, identity.capabilities);
    assert!((1..=MAX_SLOTS).contains(&identity.capabilities.slots.into()));
    assert!(identity.capabilities.max_reply() <= EXTENDED_DATA_MAX);
    assert!(!identity.to_string().contains(is_unprintable));
});
