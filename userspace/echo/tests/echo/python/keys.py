"""The SIM (TS 35.206), SNOW 3G (TS 35.215, 35.216) and NAS protection (TS 33.401), from the specifications."""

import hashlib
import hmac
from functools import reduce

from cryptography.hazmat.primitives import cmac
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

MASK32 = 2**32 - 1


def times(left, right, modulus):
    """A product in the binary field that `modulus` defines."""
    product = 0
    while right:
        product ^= left * (right & 1)
        left, right = left << 1, right >> 1
        left ^= modulus * (left.bit_length() == modulus.bit_length())
    return product


def power(base, exponent, modulus):
    result = 1
    for bit in f"{exponent:b}":
        result = times(times(result, result, modulus), base if bit == "1" else 1, modulus)
    return result


def _rijndael(x):
    spread = times(power(x, 254, 0x11B), 0x1F, 0x10000)
    return (spread ^ spread >> 8) & 0xFF ^ 0x63


SR = [_rijndael(x) for x in range(256)]
SQ = [reduce(int.__xor__, (power(x, n, 0x169) for n in (1, 9, 13, 15, 33, 41, 45, 47, 49)), 0x25) for x in range(256)]
ALPHA, INVERSE_ALPHA = ([power(2, n, 0x1A9) for n in row] for row in [(23, 245, 48, 239), (16, 39, 6, 64)])


def _mix(word, box, modulus):
    column = [box[octet] for octet in word.to_bytes(4)]
    rows = [times(column[n], 2, modulus) ^ times(column[n - 1], 3, modulus) ^ column[n - 2] ^ column[n - 3]
            for n in range(4)]
    return int.from_bytes(bytes(rows))


def snow3g(key, iv, words):
    """`iv` is IV3 to IV0."""
    k = [int.from_bytes(key[12 - 4 * n:16 - 4 * n]) for n in range(4)]
    s = ([word ^ MASK32 for word in k] + k) * 2
    for index, word in zip((9, 10, 12, 15), iv, strict=True):
        s[index] ^= word
    r1 = r2 = r3 = 0
    stream = []
    for clock in range(33 + words):
        f = (s[15] + r1) & MASK32 ^ r2
        r1, r2, r3 = (r2 + (r3 ^ s[5])) & MASK32, _mix(r1, SR, 0x11B), _mix(r2, SQ, 0x169)
        stream.append(f ^ s[0])
        high, low = (int.from_bytes(bytes(times(octet, factor, 0x1A9) for factor in row))
                     for octet, row in [(s[0] >> 24, ALPHA), (s[11] & 0xFF, INVERSE_ALPHA)])
        s = [*s[1:], s[0] << 8 & MASK32 ^ high ^ s[2] ^ s[11] >> 8 ^ low ^ f * (clock < 32)]
    return stream[33:]


def eea(number, key, count, direction, data):
    if number == 2:
        counter = (count << 96 | direction << 90).to_bytes(16)
        return Cipher(algorithms.AES(key), modes.CTR(counter)).encryptor().update(data)
    words = snow3g(key, [count, direction << 26] * 2, len(data) // 4 + 1) if number else [0] * len(data)
    return bytes(a ^ b for a, b in zip(data, b"".join(word.to_bytes(4) for word in words), strict=False))


def eia(number, key, count, direction, data):
    if number == 2:
        signer = cmac.CMAC(algorithms.AES(key))
        signer.update((count << 32 | direction << 26).to_bytes(8) + data)
        return signer.finalize()[:4]
    z, field, total = snow3g(key, [count, 0, count ^ direction << 31, direction << 15], 5), 1 << 64 | 0x1B, 0
    for start in range(0, len(data), 8):
        total = times(total ^ int.from_bytes(data[start:start + 8].ljust(8, b"\0")), z[0] << 32 | z[1], field)
    return (times(total ^ 8 * len(data), z[2] << 32 | z[3], field) >> 32 ^ z[4]).to_bytes(4)


def derive(key, code, *inputs):
    text = b"".join([bytes([code]), *(part for each in inputs for part in (each, len(each).to_bytes(2)))])
    return hmac.new(key, text, hashlib.sha256).digest()


class Sim:
    def __init__(self, k, opc):
        self.k, self.opc, self.highest = k.to_bytes(16), opc, 0

    def _aes(self, block):
        return int.from_bytes(Cipher(algorithms.AES(self.k), modes.ECB()).encryptor().update(block.to_bytes(16)))

    def output(self, number, rand, sqn_and_amf=0):
        """OUT1 to OUT5."""
        temp = self._aes(int.from_bytes(rand) ^ self.opc)
        turn, constant = [(64, 0), (0, 1), (32, 2), (64, 4), (96, 8)][number - 1]
        inner = (sqn_and_amf * (1 << 64 | 1) if number == 1 else temp) ^ self.opc
        turned = (inner << turn | inner >> 128 - turn) % 2**128
        return (self._aes(turned ^ constant ^ temp * (number == 1)) ^ self.opc).to_bytes(16)

    def sequence_number(self, rand, autn):
        """None if the network's MAC is wrong."""
        sqn = int.from_bytes(autn[:6]) ^ int.from_bytes(self.output(2, rand)[:6])
        return sqn if self.output(1, rand, sqn << 16 | int.from_bytes(autn[6:8]))[:8] == autn[8:] else None

    def auts(self, rand):
        hidden = self.highest ^ int.from_bytes(self.output(5, rand)[:6])
        return hidden.to_bytes(6) + self.output(1, rand, self.highest << 16)[8:]

    def kasme(self, rand, autn, plmn):
        return derive(self.output(3, rand) + self.output(4, rand), 0x10, plmn, autn[:6])


class Keys:
    """A security context. The downlink counts must come without a gap."""

    def __init__(self, kasme, ksi, cipher, integrity):
        self.kasme, self.ksi, self.cipher, self.integrity = kasme, ksi, cipher, integrity
        self.cipher_key = derive(kasme, 0x15, b"\1", bytes([cipher]))[16:]
        self.integrity_key = derive(kasme, 0x15, b"\2", bytes([integrity]))[16:]
        self.up = self.down = -1

    def seal(self, plain, header):
        self.up += 1
        body = bytes([self.up & 0xFF]) + eea(self.cipher * (header in (2, 4)), self.cipher_key, self.up, 0, plain)
        return bytes([header << 4 | 7]) + eia(self.integrity, self.integrity_key, self.up, 0, body) + body

    def service_request(self):
        self.up += 1
        start = bytes([0xC7, self.ksi << 5 | self.up & 31])
        return start + eia(self.integrity, self.integrity_key, self.up, 0, start)[2:]

    def unseal(self, pdu):
        self.down += 1
        assert pdu[5] == self.down & 0xFF, f"downlink count {pdu[5]} where {self.down} was due"
        assert pdu[1:5] == eia(self.integrity, self.integrity_key, self.down, 1, pdu[5:]), "wrong NAS MAC"
        return eea(self.cipher * (pdu[0] >> 4 == 2), self.cipher_key, self.down, 1, pdu[6:])

    def hop(self, ncc):
        """KeNB for 0, and else NH."""
        kenb = derive(self.kasme, 0x11, self.up.to_bytes(4))
        return reduce(lambda key, _: derive(self.kasme, 0x12, key), range(ncc), kenb)
