//! Feeds any bytes to the decoders of both logs, behind their checksums, for tests and the fuzzer.

/// Tells how many of the logs take the bytes for a frame.
pub fn decode_as_logs(bytes: &[u8]) -> usize {
    usize::from(crate::store::is_frame(bytes)) + usize::from(crate::metadata::is_frame(bytes))
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng};

    #[test]
    fn any_frame_is_taken_or_refused_without_a_panic() {
        let mut dice = rand::rngs::SmallRng::seed_from_u64(1);
        let largest = [255, 255, 255, 255, 255, 255, 255, 255, 255, 1];
        let mut taken = 0;
        for _ in 0..100_000 {
            let mut bytes = Vec::new();
            for _ in 0..dice.random_range(1..24) {
                match dice.random_range(0..12) {
                    0 => bytes.extend(largest),
                    1 => bytes.push(dice.random()),
                    _ => bytes.push(dice.random_range(0..5)),
                }
            }
            taken += super::decode_as_logs(&bytes);
        }
        assert!((500..100_000).contains(&taken), "{taken} frames were taken");
    }
}
