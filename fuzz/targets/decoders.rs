//! Run it with `cargo fuzz run --sanitizer none decoders`.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    ringfs_common::wire::exercise::decode_as_everything(bytes);
    ringfs_io_server::exercise::decode_as_logs(bytes);
});
