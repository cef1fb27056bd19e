//! The contents of an ASN.1 REAL (X.690 clause 8.5), which rasn does not read in PER.

pub fn decode(octets: &[u8]) -> Option<f64> {
    match *octets {
        [] => Some(0.0),
        [0x40] => Some(f64::INFINITY),
        [0x41] => Some(f64::NEG_INFINITY),
        [0x42] => Some(f64::NAN),
        [0x43] => Some(-0.0),
        [1..=3, ref digits @ ..] => str::from_utf8(digits).ok()?.trim().replace(',', ".").parse().ok(),
        [first @ 0x80..=0xff, ref rest @ ..] => binary(first, rest),
        _ => None,
    }
}

fn binary(first: u8, rest: &[u8]) -> Option<f64> {
    let bits_per_digit = *[1, 3, 4].get(usize::from(first >> 4 & 3))?;
    // A longer exponent is beyond any f64.
    let (exponent, mantissa) = rest.split_at_checked(*[1, 2, 3].get(usize::from(first & 3))?)?;
    let exponent =
        exponent[1..].iter().fold(i32::from(exponent[0] as i8), |high, &low| high << 8 | i32::from(low));
    let power = exponent * bits_per_digit + i32::from(first >> 2 & 3);
    let mantissa = mantissa.iter().fold(0.0, |high, &low| high * 256.0 + f64::from(low));
    // In two steps, since the power alone can be out of range when the product is not.
    let magnitude = mantissa * 2f64.powi(power / 2) * 2f64.powi(power - power / 2);
    Some(if first & 0x40 == 0 { magnitude } else { -magnitude })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::decode;

    #[test]
    fn each_form_is_read() {
        assert_eq!(decode(&[0x80, 0xfb, 0x05]), Some(0.15625));
        assert_eq!(decode(&[0xe4, 0x01, 0x03]), Some(-96.0));
        assert_eq!(decode(b"\x03 125,E-1"), Some(12.5));
        assert_eq!([decode(&[]), decode(&[0x81, 0]), decode(&[0x44])], [Some(0.0), None, None]);
    }

    proptest! {
        #[test]
        fn any_normal_double_is_read_exactly(value in prop::num::f64::NORMAL | prop::num::f64::POSITIVE, noise: Vec<u8>) {
            let bits = value.to_bits();
            let (exponent, mantissa) = ((bits >> 52) as i16 - 1075, bits & ((1 << 52) - 1) | 1 << 52);
            prop_assert_eq!(decode(&[&[0x81][..], &exponent.to_be_bytes(), &mantissa.to_be_bytes()].concat()), Some(value));
            decode(&noise);
        }
    }
}
