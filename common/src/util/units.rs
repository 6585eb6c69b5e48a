//! Sizes and durations as people write and read them.

use std::time::Duration;

/// Far beyond any useful setting, and safe to add to an `Instant`.
const MAX_DURATION: Duration = Duration::from_secs(1000 * 365 * 86_400);
const PREFIXES: &str = "KMGTPE";

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum UnitError {
    #[error("{0:?} is not a size: write a number and a unit, such as 512KiB, 1M or 1.5GB")]
    Size(String),
    #[error("{0:?} is not a duration: write a number and a unit, such as 500ms, 30s, 10m or 90d")]
    Duration(String),
    #[error("{0:?} could be minutes or months: write `m` or `months`")]
    MinutesOrMonths(String),
    #[error("{0:?} is too large: write a smaller value")]
    TooLarge(String),
}

/// As in `dd`, `M` and `MiB` are powers of 1,024 and `MB` is a power of 1,000. Case is ignored.
pub fn parse_size(text: &str) -> Result<u64, UnitError> {
    let invalid = || UnitError::Size(text.into());
    let trimmed = text.trim();
    let is_numeric = |letter: char| letter.is_ascii_digit() || letter == '.';
    let (number, unit) =
        trimmed.split_at(trimmed.find(|c| !is_numeric(c)).unwrap_or(trimmed.len()));
    let unit = unit_bytes(&unit.trim_start().to_ascii_uppercase()).ok_or_else(invalid)?;
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    if number.is_empty() || number == "." || fraction.contains('.') {
        return Err(invalid());
    }
    // "1.000" with no unit may be a thousand, and a fraction of a byte is nothing.
    if unit == 1 && number.contains('.') {
        return Err(invalid());
    }
    let digits = format!("{whole}{fraction}").parse::<u128>().ok();
    digits
        .and_then(|digits| digits.checked_mul(unit.into()))
        .and_then(|scaled| Some(scaled / 10u128.checked_pow(fraction.len().try_into().ok()?)?))
        .and_then(|bytes| bytes.try_into().ok())
        .ok_or_else(|| UnitError::TooLarge(text.into()))
}

fn unit_bytes(unit: &str) -> Option<u64> {
    if matches!(unit, "" | "B") {
        return Some(1);
    }
    let (prefix, rest) = unit.split_at_checked(1)?;
    let power = PREFIXES.find(prefix)? as u32 + 1;
    match rest {
        "" | "I" | "IB" => Some(1024u64.pow(power)),
        "B" => Some(1000u64.pow(power)),
        _ => None,
    }
}

/// A bare number counts seconds.
pub fn parse_duration(text: &str) -> Result<Duration, UnitError> {
    let trimmed = text.trim();
    if trimmed.split(|letter: char| !letter.is_alphabetic()).any(|unit| unit == "M") {
        return Err(UnitError::MinutesOrMonths(text.into()));
    }
    let unit = if trimmed.parse::<f64>().is_ok() { "s" } else { "" };
    match humantime::parse_duration(&format!("{trimmed}{unit}").to_ascii_lowercase()) {
        Ok(duration) if duration <= MAX_DURATION => Ok(duration),
        Ok(_) | Err(humantime::DurationError::NumberOverflow) => {
            Err(UnitError::TooLarge(text.into()))
        }
        Err(_) => Err(UnitError::Duration(text.into())),
    }
}

/// Rounded for reading, such as `1.5 GiB`.
pub fn format_size(bytes: u64) -> String {
    match bytes.max(1).ilog(1024) {
        0 => format!("{bytes} B"),
        power => {
            let scaled = format!("{:.1}", bytes as f64 / 1024f64.powi(power as i32));
            format!("{} {}iB", scaled.trim_end_matches(".0"), prefix(power))
        }
    }
}

/// In the largest unit that loses nothing, so that it parses to the same number.
pub fn format_exact_size(bytes: u64) -> String {
    match bytes.trailing_zeros() % u64::BITS / 10 {
        0 => bytes.to_string(),
        power => format!("{}{}iB", bytes >> (10 * power), prefix(power)),
    }
}

fn prefix(power: u32) -> char {
    PREFIXES.as_bytes()[power as usize - 1].into()
}

/// Parses to the same duration.
pub fn format_duration(duration: Duration) -> String {
    const DAY_SECONDS: u64 = 86_400;
    let days = duration.as_secs() / DAY_SECONDS;
    // humantime alone would count in months of 30.44 days.
    let rest = duration - Duration::from_secs(days * DAY_SECONDS);
    match (days, rest.is_zero()) {
        (0, _) => humantime::format_duration(rest).to_string(),
        (_, true) => format!("{days}d"),
        (_, false) => format!("{days}d {}", humantime::format_duration(rest)),
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn sizes_are_read_as_people_write_them() {
        for text in ["1M", "1MiB", "1m", " 1 mib ", "1Mi", "1024k", "1048576", "1048576B"] {
            assert_eq!(parse_size(text), Ok(1 << 20), "{text}");
        }
        assert_eq!(parse_size("1.5GB"), Ok(1_500_000_000));
        assert_eq!(parse_size(".5K"), Ok(512));
        for text in ["", "M", "-1", "1,000", "1.000", "1.2.3M", "1X", "1Mbit", "1é"] {
            assert_eq!(parse_size(text), Err(UnitError::Size(text.into())));
        }
        assert_eq!(parse_size("16E"), Err(UnitError::TooLarge("16E".into())));
    }

    #[test]
    fn durations_are_read_as_people_write_them() {
        for text in ["90", "90s", "1.5m", "1m 30s", "90 Seconds", "90000ms"] {
            assert_eq!(parse_duration(text), Ok(Duration::from_secs(90)), "{text}");
        }
        assert_eq!(parse_duration("90d"), Ok(Duration::from_secs(90 * 86_400)));
        assert_eq!(parse_duration("10M"), Err(UnitError::MinutesOrMonths("10M".into())));
        assert_eq!(parse_duration("9999y"), Err(UnitError::TooLarge("9999y".into())));
        for text in ["", "-1", "soon", "inf"] {
            assert_eq!(parse_duration(text), Err(UnitError::Duration(text.into())));
        }
    }

    #[test]
    fn sizes_are_rounded_for_reading() {
        assert_eq!(
            [0, 1023, 1536, 1 << 30].map(format_size),
            ["0 B", "1023 B", "1.5 KiB", "1 GiB"]
        );
    }

    proptest! {
        #[test]
        fn exact_forms_parse_back(number: u32, shift in 0..33u32) {
            let bytes = u64::from(number) << shift;
            prop_assert_eq!(parse_size(&format_exact_size(bytes)), Ok(bytes));
            let duration = Duration::from_millis(number.into());
            prop_assert_eq!(parse_duration(&format_duration(duration)), Ok(duration));
        }
    }
}
