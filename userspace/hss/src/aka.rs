//! Authentication vectors, with Milenage (TS 35.206).

use std::fmt;

use holdline_diameter::s6a;
use oxirush_security::milenage::{Amf, AuthenticationVector, Auts, K, Milenage, Op, Opc, Sqn};
use oxirush_security::nas_eps::derive_kasme;
use oxirush_security::{Plmn, Rand};
use serde::{Deserialize, Serialize};

/// The secrets that the HSS shares with one SIM.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Keys {
    #[serde(with = "hex")]
    pub k: [u8; 16],
    #[serde(with = "hex")]
    pub opc: [u8; 16],
}

/// Shows nothing, so that no log can.
impl fmt::Debug for Keys {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Keys").finish_non_exhaustive()
    }
}

impl Keys {
    pub fn from_op(k: [u8; 16], op: [u8; 16]) -> Self {
        Self { k, opc: *Opc::from_op(&K::new(&k), &Op::new(&op)).as_octets() }
    }

    /// The vector for the low 48 bits of `sqn`.
    pub fn vector(&self, rand: [u8; 16], sqn: u64, amf: u16) -> AuthenticationVector {
        let [_, _, sqn @ ..] = sqn.to_be_bytes();
        let amf = Amf::new(&amf.to_be_bytes());
        self.milenage().authentication_vector(&Rand::new(&rand), &Sqn::new(&sqn), &amf)
    }

    /// The SIM's highest sequence number, out of RAND and AUTS, if the SIM really sent them.
    pub fn sim_sqn(&self, resync: &[u8; 30]) -> Option<u64> {
        let (rand, auts) = (Rand::new(resync.first_chunk()?), Auts::new(resync.last_chunk()?));
        self.milenage().verify_auts(&rand, &auts).ok().map(|sqn| sqn.get())
    }

    fn milenage(&self) -> Milenage {
        Milenage::new(&K::new(&self.k), &Opc::new(&self.opc))
    }
}

/// Binds a vector to the network that will use it (TS 33.401 annex A.2).
pub fn for_eps(vector: &AuthenticationVector, network: Plmn) -> s6a::Vector {
    s6a::Vector {
        rand: *vector.rand().as_octets(),
        xres: vector.xres().as_octets().to_vec(),
        autn: *vector.autn().as_octets(),
        kasme: *derive_kasme(vector.ck(), vector.ik(), network, vector.autn()).as_octets(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Test sets of TS 35.208 section 4.3; set 2 has the values of set 1. Each has K, RAND, SQN,
    /// AMF and OP, then OPc, f1, f2, f3, f4 and f5.
    const SETS: [&str; 5] = [
        "465b5ce8b199b49faa5f0a2ee238a6bc 23553cbe9637a89d218ae64dae47bf35 ff9bb4d0b607 b9b9
         cdc202d5123e20f62b6d676ac72cb318 cd63cb71954a9f4e48a5994e37a02baf 4a9ffac354dfafb3 a54211d5e3ba50bf
         b40ba9a3c58b2a05bbf0d987b21bf8cb f769bcd751044604127672711c6d3441 aa689c648370",
        "fec86ba6eb707ed08905757b1bb44b8f 9f7c8d021accf4db213ccff0c7f71a6a 9d0277595ffc 725c
         dbc59adcb6f9a0ef735477b7fadf8374 1006020f0a478bf6b699f15c062e42b3 9cabc3e99baf7281 8011c48c0c214ed2
         5dbdbb2954e8f3cde665b046179a5098 59a92d3b476a0443487055cf88b2307b 33484dc2136b",
        "9e5944aea94b81165c82fbf9f32db751 ce83dbc54ac0274a157c17f80d017bd6 0b604a81eca8 9e09
         223014c5806694c007ca1eeef57f004f a64a507ae1a2a98bb88eb4210135dc87 74a58220cba84c49 f365cd683cd92e96
         e203edb3971574f5a94b0d61b816345d 0c4524adeac041c4dd830d20854fc46b f0b9c08ad02e",
        "4ab1deb05ca6ceb051fc98e77d026a84 74b0cd6031a1c8339b2b6ce2b8c4a186 e880a1b580b6 9f07
         2d16c5cd1fdf6b22383584e3bef2a8d8 dcf07cbd51855290b92a07a9891e523e 49e785dd12626ef2 5860fc1bce351e7e
         7657766b373d1c2138f307e3de9242f9 1c42e960d89b8fa99f2744e0708ccb53 31e11a609118",
        "6c38a116ac280c454f59332ee35c8c4f ee6466bc96202c5a557abbeff8babf63 414b98222181 4464
         1ba00a1a7c6700ac8c3ff3e96ad08725 3803ef5363b947c6aaa225e58fae3934 078adfb488241a57 16c8233f05a0ac28
         3f8c7587fe8e4b233af676aede30ba3b a7466cc1e6b2a1337d49d3b66e95d7b4 45b0f69ab06c",
    ];

    #[test]
    fn vectors_match_the_test_sets_of_ts_35_208() {
        let block = |text| hex::FromHex::from_hex(text).unwrap();
        let number = |text| u64::from_str_radix(text, 16).unwrap();
        for set in SETS {
            let values: Vec<&str> = set.split_whitespace().collect();
            let [k, rand, sqn, amf, op, opc, f1, f2, f3, f4, f5] = values.try_into().unwrap();
            let keys = Keys::from_op(block(k), block(op));
            assert_eq!(hex::encode(keys.opc), opc);

            let vector = keys.vector(block(rand), number(sqn), number(amf) as u16);
            let autn = format!("{:012x}{amf}{f1}", number(sqn) ^ number(f5));
            assert_eq!(hex::encode(vector.autn().as_octets()), autn);
            assert_eq!(hex::encode(vector.xres().as_octets()), f2);
            assert_eq!(hex::encode(vector.ck().as_octets()), f3);
            assert_eq!(hex::encode(vector.ik().as_octets()), f4);
        }
    }

    #[test]
    fn debug_output_has_no_keys() {
        assert_eq!(format!("{:?}", Keys::from_op([1; 16], [2; 16])), "Keys { .. }");
    }
}
