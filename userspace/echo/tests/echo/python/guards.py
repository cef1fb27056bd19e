"""Ciphers and bad input. Another phone stays connected throughout each, and must be unharmed."""

from enb import Connection, encode, unknown_ie
from phone import connectivity


def each_cipher_and_integrity_algorithm(site):
    for cipher in range(3):
        for integrity in (1, 2):
            phone = site.phone()
            phone.algorithms = bytes([0x80 | 0x80 >> cipher, 0x80 | 0x80 >> integrity])
            phone.attach()
            assert (phone.keys.cipher, phone.keys.integrity) == (cipher, integrity)
            phone.release()
            assert phone.resume()["UESecurityCapabilities"]["integrityProtectionAlgorithms"][0] == 0x10000 >> integrity
            phone.detach()
    phone = site.phone()
    phone.algorithms = b"\x80\x80"
    phone.ask_to_attach()
    phone.authenticate()
    phone.rejected("EMMAttachReject", 23)


def faulty_s1ap_gets_the_error_that_the_specification_names(site):
    early = site.enb(set_up=False)
    early.send("ENBConfigurationUpdate", eNBname="early")
    assert early.expect("ErrorIndication")["Cause"][1] == "message-not-compatible-with-receiver-state"
    early.send("S1SetupRequest", Global_ENB_ID=early.identity, DefaultPagingDRX="v64")
    missing = early.expect("S1SetupFailure")["CriticalityDiagnostics"]["iEsCriticalityDiagnostics"]
    assert missing == [{"iECriticality": "reject", "iE-ID": 64, "typeOfError": "missing"}]

    phone = site.attached()
    enb, ids = phone.enb, {"MME_UE_S1AP_ID": phone.link.mme_id, "eNB_UE_S1AP_ID": phone.link.id}
    release = {"Cause": ("radioNetwork", "user-inactivity")}
    for pdu, cause in [
        (b"\xff\xff\xff", "transfer-syntax-error"),
        (encode("UEContextReleaseRequest", **ids, **release)[:-2], "transfer-syntax-error"),
        (encode("UECapabilityInfoIndication", **ids, UERadioCapability=bytes(60_000)), "transfer-syntax-error"),
        (encode("UEContextReleaseRequest", [unknown_ie("reject")], **ids, **release), "abstract-syntax-error-reject"),
        (bytes.fromhex("00c80003000000"), "abstract-syntax-error-reject"),
        (encode("UEContextReleaseRequest", **ids | {"eNB_UE_S1AP_ID": 9999}, **release), "unknown-enb-ue-s1ap-id"),
        (encode("UEContextReleaseRequest", **ids | {"MME_UE_S1AP_ID": 0}, **release), "unknown-pair-ue-s1ap-id"),
    ]:
        enb.sctp.send(pdu, 1)
        assert enb.expect("ErrorIndication")["Cause"][1] == cause, pdu[:40].hex()
    # An unknown procedure that may be ignored gets no answer.
    enb.sctp.send(bytes.fromhex("00c84003000000"), 0)
    phone.settle()


def forged_and_replayed_nas_is_discarded(site):
    phone = site.attached()
    detach = bytes([7, 0x45, phone.ksi << 4 | 1, 11]) + phone.guti
    update = phone.seal(bytes([7, 0x48, phone.ksi << 4, 11]) + phone.guti)
    forged = bytearray(phone.seal(detach))
    forged[2] ^= 1
    for pdu in [update, update, bytes(forged), detach]:
        phone.link.send_here("UplinkNASTransport", NAS_PDU=pdu)
    phone.hear("EMMTrackingAreaUpdateAccept")
    phone.say(b"\x07\x7f")
    assert phone.hear("EMMStatus")["EMMCause"] == bytes([97])
    phone.say(b"\x07\x48\x00")
    assert phone.hear("EMMStatus")["EMMCause"] == bytes([96])

    phone.release()
    request = phone.keys.service_request()
    phone.open(request)
    phone.note_keys()
    phone.context()
    intruder = site.phone(site.enb(agent=1))
    intruder.imsi, intruder.guti = phone.imsi, phone.guti
    intruder.open(request)
    intruder.rejected("EMMServiceReject", 9)
    intruder.open(detach)
    intruder.released()
    intruder.guti = None
    intruder.ask_to_attach(connectivity())
    intruder.challenged()
    phone.settle()
    assert site.show(phone)["state"] == "connected"


def an_undecodable_first_message_ends_its_connection(site):
    link = Connection(site.enb())
    link.send_here("InitialUEMessage", NAS_PDU=b"\x09", RRC_Establishment_Cause="mo-Signalling")
    link.released()
