//! Numbers that neither overflow nor round to 1. Nothing here subtracts, so no digits cancel.

use std::f64::consts::{LN_2, LN_10};
use std::iter::Sum;
use std::ops::{Add, Div, Mul};
use std::str::FromStr;

use num_bigint::BigUint;

/// Fifteen nines. Some JSON readers take sixteen for 1.
const NEARLY_ONE: f64 = 1.0 - 1e-15;

/// A number from zero up, of any size, kept as its natural logarithm.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub struct Magnitude(f64);

impl Magnitude {
    pub const ZERO: Self = Self(f64::NEG_INFINITY);
    pub const ONE: Self = Self(0.0);

    pub fn new(value: f64) -> Self {
        Self(value.ln())
    }

    pub(super) fn of_count(count: &BigUint) -> Self {
        let dropped = count.bits().saturating_sub(u64::BITS.into());
        let leading = (count >> dropped).iter_u64_digits().next().unwrap_or(0);
        Self((leading as f64).ln() + dropped as f64 * LN_2)
    }

    /// The nearest finite `f64`.
    pub fn value(self) -> f64 {
        self.0.exp().min(f64::MAX)
    }

    pub fn log10(self) -> f64 {
        self.0 / LN_10
    }

    pub(super) fn power(self, exponent: usize) -> Self {
        if exponent == 0 { Self::ONE } else { Self(self.0 * exponent as f64) }
    }
}

impl Add for Magnitude {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        let (large, small) = if self > other { (self, other) } else { (other, self) };
        if small == Self::ZERO { large } else { Self(large.0 + (small / large).0.exp().ln_1p()) }
    }
}

#[expect(clippy::suspicious_arithmetic_impl, reason = "logarithms add")]
impl Mul for Magnitude {
    type Output = Self;

    fn mul(self, other: Self) -> Self {
        Self(self.0 + other.0)
    }
}

#[expect(clippy::suspicious_arithmetic_impl, reason = "logarithms subtract")]
impl Div for Magnitude {
    type Output = Self;

    fn div(self, other: Self) -> Self {
        Self(self.0 - other.0)
    }
}

impl Sum for Magnitude {
    fn sum<I: Iterator<Item = Self>>(terms: I) -> Self {
        terms.fold(Self::ZERO, Add::add)
    }
}

/// Kept beside its complement, which stays exact however near to 1 the probability comes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Probability {
    pub(super) yes: Magnitude,
    pub(super) no: Magnitude,
}

impl Probability {
    pub(super) fn from_odds(yes: Magnitude, no: Magnitude) -> Self {
        Self { yes: yes / (yes + no), no: no / (yes + no) }
    }

    /// Below 1 unless the event is certain.
    pub fn value(self) -> f64 {
        match self.complement().value() {
            _ if self.is_certain() => 1.0,
            small @ ..0.5 => (1.0 - small).min(NEARLY_ONE),
            _ => self.yes.value(),
        }
    }

    pub fn complement(self) -> Magnitude {
        self.no
    }

    pub fn is_certain(self) -> bool {
        self.no == Magnitude::ZERO
    }

    /// 3 for 0.999. Infinite for a certainty.
    pub fn nines(self) -> f64 {
        self.no.log10().abs()
    }

    /// That both of two independent events happen.
    pub(super) fn and(self, other: Self) -> Self {
        Self { yes: self.yes * other.yes, no: self.no + self.yes * other.no }
    }
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0:?} is not a probability: write one from 0 to 1, such as 0.999, or a percentage, 99.9%")]
pub struct BadProbability(String);

impl FromStr for Probability {
    type Err = BadProbability;

    /// Reads the decimal digits exactly, so any number of nines can be given.
    fn from_str(text: &str) -> Result<Self, BadProbability> {
        let exact = || {
            let percent = text.trim().strip_suffix('%');
            let number = percent.unwrap_or(text).trim();
            let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
            let digits = format!("{whole}{fraction}");
            digits.bytes().all(|byte| byte.is_ascii_digit()).then_some(())?;
            let places = u16::try_from(fraction.len() + percent.map_or(0, |_| 2)).ok()?;
            let (yes, all) = (digits.parse().ok()?, BigUint::from(10u8).pow(places.into()));
            let no = (yes <= all).then(|| all - &yes)?;
            Some(Self::from_odds(Magnitude::of_count(&yes), Magnitude::of_count(&no)))
        };
        exact().ok_or_else(|| BadProbability(text.into()))
    }
}
