"""A phone that reads NAS with pycrate."""

import hmac
import logging

logging.getLogger("pycrate_mobile").setLevel(logging.ERROR)

from enb import PLMN, Connection, listed
from keys import Keys, Sim
from pycrate_mobile import NASLTE, TS24007

TS24007.IE.DECODE_INNER = False
IMEISV = "3534900698733101"
NULL_CIPHER_AND_AES = bytes([0x80, 0x20])


def sized(value, width=1):
    return len(value).to_bytes(width) + value


def labels(name):
    return b"".join(map(sized, name.encode().split(b".")))


def digits(kind, text):
    halves = [len(text) % 2 * 8 + kind, *map(int, text), 15]
    return bytes(low | high << 4 for low, high in zip(halves[::2], halves[1::2], strict=False))


def read(plain, name):
    """The header fields and IEs of a message that must be `name`."""
    message, error = NASLTE.parse_NASLTE_MT(plain, inner=False, sec_hdr=False)
    assert not error and message._name == name, f"{plain.hex()} came where {name} was due"
    assert message.to_bytes() == plain, f"{plain.hex()} has octets that {name} does not"
    fields = {field._name: field.get_val() for field in message[0]}
    return fields | {ie._name: ie["V"].get_val() for ie in message if isinstance(ie, TS24007.IE) and not ie.get_trans()}


def connectivity(pti=1, pdn_type=1, apn=None, rest=b""):
    return bytes([2, pti, 0xD0, pdn_type << 4 | 1]) + (b"\x28" + sized(labels(apn)) if apn else b"") + rest


class Phone:
    def __init__(self, enb, imsi, k, opc):
        self.enb, self.imsi, self.sim, self.algorithms = enb, imsi, Sim(k, opc), NULL_CIPHER_AND_AES
        self.guti = self.keys = self.link = self.kasme = None
        self.is_secured, self.bearers = False, {}

    @property
    def ksi(self):
        return self.keys.ksi if self.keys else 7

    def open(self, pdu, named=True, **more):
        if named and self.guti:
            more["S_TMSI"] = {"mMEC": self.guti[6:7], "m-TMSI": self.guti[7:]}
        self.link, self.is_secured = Connection(self.enb), False
        self.link.send_here("InitialUEMessage", NAS_PDU=pdu, RRC_Establishment_Cause="mo-Signalling", **more)

    def seal(self, plain):
        return self.keys.seal(plain, 2 if self.link and self.is_secured else 1) if self.keys else plain

    def say(self, plain):
        if self.link:
            self.link.send_here("UplinkNASTransport", NAS_PDU=self.seal(plain))
        else:
            self.open(self.seal(plain))

    def unseal(self, pdu, name):
        if pdu[0] == 7:
            assert not self.is_secured, f"{pdu.hex()} is not protected"
            return read(pdu, name)
        assert pdu[0] == (0x37 if name == "EMMSecurityModeCommand" else 0x27), pdu.hex()
        self.is_secured = True
        return read(self.keys.unseal(pdu), name)

    def hear(self, name):
        return self.unseal(self.link.expect("DownlinkNASTransport")["NAS_PDU"], name)

    def released(self, cause=None):
        self.link.released(cause)
        self.link = None

    def rejected(self, name, cause):
        reject = self.hear(name)
        assert reject["EMMCause"] == bytes([cause]), reject
        self.released()
        return reject

    def ask_to_attach(self, esm=None, kind=1, rest=b"", **more):
        self.link = None
        identity = sized(self.guti or digits(1, self.imsi))
        self.request = bytes([7, 0x41, self.ksi << 4 | kind]) + identity + sized(self.algorithms)
        self.request += sized(esm or connectivity(), 2) + rest
        self.open(self.seal(self.request), named=False, **more)

    def challenged(self):
        challenge = self.hear("EMMAuthenticationRequest")
        assert challenge["NAS_KSI"] not in (7, self.ksi)
        return challenge["RAND"], challenge["AUTN"]

    def authenticate(self):
        rand, autn = self.challenged()
        assert self.sim.sequence_number(rand, autn) > self.sim.highest
        self.kasme = self.sim.kasme(rand, autn, PLMN)
        self.say(b"\x07\x53" + sized(self.sim.output(2, rand)[8:]))

    def secure(self):
        pdu = self.link.expect("DownlinkNASTransport")["NAS_PDU"]
        self.keys = Keys(self.kasme, pdu[9], pdu[8] >> 4, pdu[8] & 7)
        command = self.unseal(pdu, "EMMSecurityModeCommand")
        assert command["UESecCap"][:2] == self.algorithms[:2] and command["IMEISVReq"] == 1
        if "HashMME" in command:
            assert command["HashMME"] == hmac.digest(bytes(32), self.request, "sha256")[24:]
        self.link.send_here("UplinkNASTransport", NAS_PDU=self.keys.seal(b"\x07\x5e\x23" + sized(digits(3, IMEISV)), 4))
        self.note_keys()
        return command

    def note_keys(self):
        self.kenb, self.chain = self.keys.hop(0), [self.keys.hop(ncc) for ncc in range(8)]

    def context(self):
        """Takes an Initial Context Setup Request, and answers it."""
        request = self.link.expect("InitialContextSetupRequest")
        assert request["SecurityKey"] == (int.from_bytes(self.kenb), 256)
        erabs = request.items("E_RABToBeSetupListCtxtSUReq")
        self.is_secured = True
        ends = [self.link.tunnel(erab["e-RAB-ID"]) for erab in erabs]
        self.link.send("InitialContextSetupResponse", E_RABSetupListCtxtSURes=listed("E-RABSetupItemCtxtSURes", ends))
        return request, erabs

    def accepted(self, complete=True):
        """Gives the Attach Accept, and the offer of the default bearer in it."""
        _, [erab] = self.context()
        accept = self.unseal(erab["nAS-PDU"], "EMMAttachAccept")
        offer = read(accept["ESMContainer"], "ESMActDefaultEPSBearerCtxtRequest")
        self.guti, self.bearers = accept["GUTI"], {offer["EPSBearerId"]: erab["gTP-TEID"]}
        if complete:
            self.say(b"\x07\x43" + sized(bytes([offer["EPSBearerId"] << 4 | 2, 0, 0xC2]), 2))
        return accept, offer

    def attach(self, **how):
        self.ask_to_attach(**how)
        self.authenticate()
        self.command = self.secure()
        return self.accepted()

    def release(self):
        self.link.send("UEContextReleaseRequest", Cause=("radioNetwork", "user-inactivity"))
        self.released("user-inactivity")

    def resume(self):
        self.open(self.keys.service_request())
        self.note_keys()
        request, erabs = self.context()
        assert {erab["e-RAB-ID"]: erab["gTP-TEID"] for erab in erabs} == self.bearers
        return request

    def ask_to_update(self, kind=0, rest=b""):
        was_idle = not self.link
        self.request = bytes([7, 0x48, self.ksi << 4 | kind]) + sized(self.guti) + rest
        self.say(self.request)
        if was_idle and self.keys:
            self.note_keys()

    def settle(self):
        """An update while connected, whose answer shows that all before it has been handled."""
        self.ask_to_update()
        return self.hear("EMMTrackingAreaUpdateAccept")

    def detach(self):
        self.say(bytes([7, 0x45, self.ksi << 4 | 1]) + sized(self.guti))
        self.hear("EMMDetachAccept")
        self.released("detach")
