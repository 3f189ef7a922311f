//! The two forms that a float has in a 32-bit word.
//!
//! Motorola's FFP has 24 bits of mantissa with the top one stored, then the sign, then 7 bits of exponent. Its
//! precision is that of IEEE 754, so only the range is lost on the way there, and nothing on the way back.

const TOP_BIT: u32 = 1 << 31;
const FFP_SIGN: u32 = 0x80;
const FFP_EXPONENT: u32 = 0x7F;
const FRACTION_BITS: u32 = 23;
const FRACTION: u32 = (1 << FRACTION_BITS) - 1;
/// By how much IEEE's exponent field exceeds FFP's for the same number.
const EXPONENT_OFFSET: u32 = 62;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FloatFormat {
    /// What a PCD uses, unless its program has chosen otherwise.
    Ffp,
    Ieee,
}

impl FloatFormat {
    /// A word that is no FFP value is NaN.
    pub fn decode(self, word: u32) -> f32 {
        match self {
            Self::Ieee => f32::from_bits(word),
            Self::Ffp if word == 0 => 0.0,
            Self::Ffp if word & TOP_BIT == 0 => f32::NAN,
            Self::Ffp => {
                let (sign, exponent) = ((word & FFP_SIGN) << 24, (word & FFP_EXPONENT) + EXPONENT_OFFSET);
                f32::from_bits(sign | exponent << FRACTION_BITS | word >> 8 & FRACTION)
            }
        }
    }

    /// `None` for NaN, for infinity, and for a number that is too large for FFP. One that is too small becomes zero.
    pub fn encode(self, number: f32) -> Option<u32> {
        let bits = number.to_bits();
        match (self, (number.abs().to_bits() >> FRACTION_BITS).saturating_sub(EXPONENT_OFFSET)) {
            (Self::Ieee, _) => number.is_finite().then_some(bits),
            (Self::Ffp, 0) => Some(0),
            (Self::Ffp, exponent @ ..=FFP_EXPONENT) => {
                Some(TOP_BIT | (bits & FRACTION) << 8 | bits >> 24 & FFP_SIGN | exponent)
            }
            (Self::Ffp, _) => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::FloatFormat::Ffp;

    #[test]
    fn known_numbers_convert_both_ways() {
        for (number, word) in [
            (0.0, 0),
            (0.5, 0x8000_0040),
            (1.0, 0x8000_0041),
            (-1.0, 0x8000_00C1),
            (0.1, 0xCCCC_CD3D),
            (21.5, 0xAC00_0045),
            (-273.15, 0x8893_33C9),
            (2.0_f32.powi(-64), 0x8000_0001),
            (2.0_f32.powi(63).next_down(), 0xFFFF_FF7F),
        ] {
            assert_eq!((Ffp.encode(number), Ffp.decode(word)), (Some(word), number));
        }
    }

    #[test]
    fn what_is_outside_the_range_is_refused_or_zero() {
        for number in [f32::NAN, f32::INFINITY, f32::NEG_INFINITY, 2.0_f32.powi(63), -1e19] {
            assert_eq!(Ffp.encode(number), None, "{number}");
        }
        for number in [-0.0, 5e-20, -1e-30, f32::from_bits(1)] {
            assert_eq!(Ffp.encode(number), Some(0), "{number}");
        }
        assert!(Ffp.decode(1000).is_nan());
    }

    proptest! {
        #[test]
        fn a_value_follows_the_formula_and_comes_back(mantissa in 1_u32 << 23..1 << 24, sign in 0_u32..2, exponent in 1_u8..128) {
            let word = mantissa << 8 | sign << 7 | u32::from(exponent);
            let size = f64::from(mantissa) * 2.0_f64.powi(i32::from(exponent) - 64 - 24);
            prop_assert_eq!(f64::from(Ffp.decode(word)), if sign == 0 { size } else { -size });
            prop_assert_eq!(Ffp.encode(Ffp.decode(word)), Some(word));
        }
    }
}
