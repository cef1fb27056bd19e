"""A SIM's half of AKA, written from TS 35.206 and TS 33.401 to check the HSS's half."""

import hmac

from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

K = 0x465B5CE8B199B49FAA5F0A2EE238A6BC
OPC = 0xCD63CB71954A9F4E48A5994E37A02BAF


def encrypt(block):
    cipher = Cipher(algorithms.AES(K.to_bytes(16)), modes.ECB())
    return int.from_bytes(cipher.encryptor().update(block.to_bytes(16)))


def rotate(block, bits):
    return (block << bits | block >> 128 - bits) % 2**128


class Challenge:
    """The outputs of Milenage for one RAND."""

    def __init__(self, rand):
        self.rand = rand
        self.temp = encrypt(int.from_bytes(rand) ^ OPC)
        out2, out3, out4, out5 = (
            encrypt(rotate(self.temp ^ OPC, bits) ^ constant) ^ OPC
            for bits, constant in [(0, 1), (32, 2), (64, 4), (96, 8)]
        )
        self.res, self.ck, self.ik = out2.to_bytes(16)[8:], out3.to_bytes(16), out4.to_bytes(16)
        self.ak, self.ak_star = out2 >> 80, out5 >> 80

    def macs(self, sqn, amf):
        half = sqn << 16 | amf
        out1 = encrypt(self.temp ^ rotate((half << 64 | half) ^ OPC, 64)) ^ OPC
        return out1.to_bytes(16)

    def verify(self, autn):
        """The SQN and the AMF of an authentic AUTN."""
        sqn, amf = int.from_bytes(autn[:6]) ^ self.ak, int.from_bytes(autn[6:8])
        assert autn[8:] == self.macs(sqn, amf)[:8], "AUTN has the wrong MAC"
        return sqn, amf

    def kasme(self, plmn, autn):
        return hmac.digest(self.ck + self.ik, b"\x10" + plmn + b"\0\3" + autn[:6] + b"\0\6", "sha256")

    def resynchronisation(self, sqn):
        """RAND and AUTS."""
        return self.rand + (sqn ^ self.ak_star).to_bytes(6) + self.macs(sqn, 0)[8:]
