"""Every procedure, with the null cipher so that tshark can read the capture too."""

from enb import PLMN, Connection, listed, unknown_ie
from phone import IMEISV, connectivity, digits, labels, read, sized
from pycrate_asn1dir.S1AP import S1AP_IEs

IPCP_REQUEST = bytes.fromhex("8021 10 01 07 0010 8106 00000000 8306 00000000")
OPTIONS = b"\x27" + sized(b"\x80" + IPCP_REQUEST + bytes.fromhex("000d00 000a00 001000 ff0003 130184"))


def setup_and_configuration_update(site):
    refused = site.enb(set_up=False, plmn=bytes.fromhex("62f210")).set_up("S1SetupFailure")
    assert refused.answer["Cause"] == ("misc", "unknown-PLMN")
    enb = site.enb()
    assert enb.answer["ServedGUMMEIs"][0]["servedPLMNs"] == [PLMN] and enb.answer["MMEname"] == "holdline"
    enb.tac = 77
    enb.send("ENBConfigurationUpdate", SupportedTAs=enb.areas)
    enb.expect("ENBConfigurationUpdateAcknowledge")
    assert f"peer {enb.number}" in site.holdline("status") and "[77]" in site.holdline("status")
    enb.send("ENBConfigurationUpdate", SupportedTAs=refused.areas)
    enb.expect("ENBConfigurationUpdateFailure")


def x2_addresses_are_passed_on(site):
    source, target = site.enb(), site.enb()
    ends = [{"global-ENB-ID": enb.identity, "selected-TAI": enb.tai} for enb in (target, source)]
    son = {"targeteNB-ID": ends[0], "sourceeNB-ID": ends[1],
           "sONInformation": ("sONInformationRequest", "x2TNL-Configuration-Info")}
    source.send("ENBConfigurationTransfer", SONConfigurationTransferECT=son)
    assert target.expect("MMEConfigurationTransfer")["SONConfigurationTransferMCT"] == son


def a_real_phones_attach(site):
    phone = site.phone(site.enb(streams=1))
    phone.algorithms += bytes.fromhex("c0c019")
    # DRX, GPRS ciphers, voice preference, and an IE that no release has.
    rest = bytes.fromhex("5c0a70 3103e5e034 5d0103 4e02abcd e1")
    esm = connectivity(pti=9, pdn_type=3, apn="InterNet.mnc001.mcc001.GPRS", rest=OPTIONS)
    accept, offer = phone.attach(esm=esm, kind=2, rest=rest, extra=[unknown_ie("ignore")])
    assert phone.command["UESecCap"] == bytes.fromhex("8020c04070") and "HashMME" in phone.command
    assert (accept["EPSAttachResult"], accept["EMMCause"]) == (1, b"\x12")
    assert (offer["PTI"], offer["APN"], offer["ESMCause"], offer["PDNAddr"][:3]) == (9, labels("internet"), b"\x32", b"\1\x0a\x2d")
    answers = "80 8021 10 03 07 0010 8106 c0000235 8306 c0000236 000d04 c0000235 000d04 c0000236 001002 0578"
    assert offer["ProtConfig"] == bytes.fromhex(answers)
    capability = bytes.fromhex("00100000").ljust(20_000, b"\0")
    phone.link.send("UECapabilityInfoIndication", UERadioCapability=capability)
    phone.release()
    assert phone.resume()["UERadioCapability"] == capability
    phone.settle()
    shown = site.show(phone)
    assert (shown["state"], shown["imeisv"]) == ("connected", IMEISV)
    assert shown["bearers"][0]["downlink"] == {"address": "10.1.0.100", "teid": phone.link.id << 4 | 5}
    phone.detach()


def attach_by_guti(site):
    phone = site.attached()
    first = phone.guti
    phone.detach()
    phone.attach()
    assert phone.guti != first and "HashMME" not in phone.command
    # One that is free again, one of another MME, and one that belongs to another phone.
    for guti in [first, first[:6] + b"\x63" + first[7:], phone.guti]:
        other = site.phone(phone.enb)
        other.guti = guti
        other.ask_to_attach()
        assert other.hear("EMMIdentityRequest")["IDType"] == 1
        other.say(b"\x07\x56" + sized(digits(1, other.imsi)))
        other.authenticate()
        other.secure()
        other.accepted()
    phone.settle()


def resynchronisation_and_esm_information(site):
    phone = site.phone()
    phone.ask_to_attach(connectivity(pti=3, rest=b"\xd1"))
    rand, autn = phone.challenged()
    phone.sim.highest = phone.sim.sequence_number(rand, autn) + 2**25
    phone.say(b"\x07\x5c\x15\x30" + sized(phone.sim.auts(rand)))
    phone.authenticate()
    phone.secure()
    assert phone.hear("ESMInformationRequest")["PTI"] == 3
    phone.say(b"\x02\x03\xda\x28" + sized(labels("IMS")))
    assert phone.accepted()[1]["APN"] == labels("ims")


def rejects_name_their_reason(site):
    phone = site.phone()
    for esm, cause, words in [(connectivity(pdn_type=2), 50, "only IPv4"), (connectivity(apn="nope"), 27, "nope")]:
        phone.ask_to_attach(esm)
        phone.authenticate()
        phone.secure()
        refusal = read(phone.rejected("EMMAttachReject", 19)["ESMContainer"], "ESMPDNConnectivityReject")
        assert refusal["ESMCause"] == bytes([cause]) and words in site.show(phone)["last_reject"]
    for answer, words in [(b"\x07\x53" + sized(bytes(8)), "response is wrong"), (b"\x07\x5c\x14", "K and OPc")]:
        phone.ask_to_attach()
        phone.challenged()
        phone.say(answer)
        phone.hear("EMMAuthenticationReject")
        phone.released("authentication-failure")
        assert words in site.holdline("ue", "show", phone.imsi)
    phone.imsi, phone.keys = "001019999999999", None
    phone.ask_to_attach()
    phone.rejected("EMMAttachReject", 8)
    assert "no such subscriber" in next(line for line in site.holdline("ue", "list").splitlines() if phone.imsi in line)


def every_kind_of_update(site):
    phone = site.attached()
    phone.release()
    home, phone.enb = phone.enb, site.enb(agent=1, tac=2)
    for kind in range(4):
        phone.ask_to_update(kind)
        accept = phone.hear("EMMTrackingAreaUpdateAccept")
        assert accept["TAIList"] == b"\0" + PLMN + b"\0\2" and accept["EPSBearerCtxtStat"] == b"\x20\0"
        assert accept.get("EMMCause") == (b"\x12" if kind in (1, 2) else None)
        phone.released()
    # With the active flag, and with keys that the phone has lost.
    phone.keys = None
    phone.ask_to_update(8)
    phone.authenticate()
    phone.secure()
    phone.hear("EMMTrackingAreaUpdateAccept")
    phone.context()
    phone.release()
    phone.enb = home
    phone.ask_to_update(rest=b"\x57\x02\0\0")
    phone.rejected("EMMTrackingAreaUpdateReject", 40)
    phone.ask_to_update()
    phone.rejected("EMMTrackingAreaUpdateReject", 10)
    phone.guti = phone.guti[:7] + bytes(4)
    phone.ask_to_update()
    phone.rejected("EMMTrackingAreaUpdateReject", 9)


def paging_reaches_every_agent_of_the_area(site):
    phone, neighbour = site.phone(site.enb(tac=9)), site.enb(agent=1, tac=9)
    phone.attach(rest=b"\x5c\x0a\x70")
    phone.release()
    site.holdline("ue", "page", phone.imsi)
    for enb in (phone.enb, neighbour):
        page = enb.expect("Paging")
        assert page["UEPagingID"] == ("s-TMSI", {"mMEC": phone.guti[6:7], "m-TMSI": phone.guti[7:]})
        assert (page["UEIdentityIndexValue"], page["pagingDRX"]) == ((int(phone.imsi) % 1024, 10), "v64")
    phone.enb = neighbour
    phone.resume()
    phone.release()
    # A call cannot fall back to a domain that is not there.
    phone.say(bytes([7, 0x4C, phone.ksi << 4]) + sized(b"\xf4" + phone.guti[7:]))
    phone.rejected("EMMServiceReject", 18)


def further_connections(site):
    phone = site.attached()
    phone.say(connectivity(pti=2, apn="ims"))
    [erab] = phone.link.expect("E-RABSetupRequest").items("E_RABToBeSetupListBearerSUReq")
    offer = phone.unseal(erab["nAS-PDU"], "ESMActDefaultEPSBearerCtxtRequest")
    assert (offer["EPSBearerId"], erab["e-RAB-ID"], erab["e-RABlevelQoSParameters"]["qCI"]) == (6, 6, 5)
    phone.link.send("E-RABSetupResponse", E_RABSetupListBearerSURes=listed("E-RABSetupItemBearerSURes", [phone.link.tunnel(6)]))
    phone.say(b"\x62\0\xc2")
    phone.bearers[6] = erab["gTP-TEID"]
    phone.say(connectivity(pti=3, apn="ims"))
    assert phone.hear("ESMPDNConnectivityReject")["ESMCause"] == bytes([55])
    phone.release()
    phone.resume()
    phone.settle()
    bearers = site.show(phone)["bearers"]
    assert len({bearer["address"] for bearer in bearers if bearer["downlink"]}) == 2
    phone.say(b"\x02\x04\xd2\x06")
    assert phone.unseal(phone.link.expect("E-RABReleaseCommand")["NAS_PDU"], "ESMDeactEPSBearerCtxtRequest")["PTI"] == 4
    phone.link.send("E-RABReleaseResponse", E_RABReleaseListBearerRelComp=listed("E-RABReleaseItemBearerRelComp", [{"e-RAB-ID": 6}]))
    phone.say(b"\x62\0\xce")
    # One that the phone refuses leaves the eNodeB too.
    phone.say(connectivity(pti=6, apn="ims"))
    [erab] = phone.link.expect("E-RABSetupRequest").items("E_RABToBeSetupListBearerSUReq")
    phone.unseal(erab["nAS-PDU"], "ESMActDefaultEPSBearerCtxtRequest")
    phone.link.send("E-RABSetupResponse", E_RABSetupListBearerSURes=listed("E-RABSetupItemBearerSURes", [phone.link.tunnel(6)]))
    phone.say(b"\x62\0\xc3\x1f")
    assert "NAS_PDU" not in phone.link.expect("E-RABReleaseCommand")
    phone.say(b"\x02\x05\xd2\x05")
    assert phone.hear("ESMPDNDisconnectReject")["ESMCause"] == bytes([49])
    assert [bearer["id"] for bearer in site.show(phone)["bearers"]] == [5]


def the_network_detaches(site):
    phone = site.attached()
    phone.settle()
    site.holdline("ue", "detach", phone.imsi)
    assert phone.hear("EMMDetachRequestMT")["EPSDetachType"] == 1
    phone.say(b"\x07\x46")
    phone.released("detach")
    phone.attach()
    phone.release()
    site.holdline("ue", "detach", phone.imsi)
    phone.enb.expect("Paging")
    phone.open(phone.keys.service_request())
    phone.rejected("EMMServiceReject", 10)
    phone.attach()
    site.holdline("subscriber", "del", phone.imsi)
    assert phone.hear("EMMDetachRequestMT")["EMMCause"] == b"\x08"
    phone.say(b"\x07\x46")
    phone.released("detach")
    assert site.show(phone)["bearers"] == []


def _require_handover(phone, enb):
    history = [("e-UTRAN-Cell", {"global-Cell-ID": phone.enb.cell, "cellType": {"cell-Size": "large"}, "time-UE-StayedInCell": 1})]
    container = S1AP_IEs.SourceeNB_ToTargeteNB_TransparentContainer.to_aper(
        {"rRC-Container": b"\0\0", "targetCell-ID": enb.cell, "uE-HistoryInformation": history})
    phone.link.send("HandoverRequired", HandoverType="intralte", Cause=("radioNetwork", "time-critical-handover"),
                    TargetID=("targeteNB-ID", {"global-ENB-ID": enb.identity, "selected-TAI": enb.tai}),
                    Direct_Forwarding_Path_Availability="directPathAvailable",
                    Source_ToTarget_TransparentContainer=container)
    return Connection(enb), container


def _check_hop(phone, message, ncc):
    hop = message["SecurityContext"]
    assert (hop["nextHopChainingCount"], hop["nextHopParameter"][0]) == (ncc, int.from_bytes(phone.chain[ncc]))


def handover_between_agents(site):
    phone, far = site.attached(), site.enb(agent=1)
    home, source = phone.enb, phone.link
    target, container = _require_handover(phone, far)
    request = target.expect("HandoverRequest")
    assert request["Source_ToTarget_TransparentContainer"] == container
    _check_hop(phone, request, 2)
    forwarding = {"dL-transportLayerAddress": (0x0A010064, 32), "dL-gTP-TEID": b"fwd!"}
    target.send("HandoverRequestAcknowledge", Target_ToSource_TransparentContainer=bytes.fromhex("00050019000000"),
                E_RABAdmittedList=listed("E-RABAdmittedItem", [target.tunnel(5) | forwarding]))
    assert source.expect("HandoverCommand").items("E_RABSubjecttoDataForwardingList") == [{"e-RAB-ID": 5} | forwarding]
    count = {"pDCP-SN": 7, "hFN": 1}
    status = {"bearers-SubjectToStatusTransferList": listed("Bearers-SubjectToStatusTransfer-Item", [
        {"e-RAB-ID": 5, "uL-COUNTvalue": count, "dL-COUNTvalue": count}])}
    source.send("ENBStatusTransfer", eNB_StatusTransfer_TransparentContainer=status)
    assert target.expect("MMEStatusTransfer")["eNB_StatusTransfer_TransparentContainer"] == status
    target.send_here("HandoverNotify")
    source.released("successful-handover")
    assert site.show(phone)["bearers"][0]["downlink"]["teid"] == target.id << 4 | 5

    for source_id, answer in [(1, "PathSwitchRequestFailure"), (target.mme_id, "PathSwitchRequestAcknowledge")]:
        phone.link = Connection(home)
        algorithms = {"encryptionAlgorithms": (0, 16), "integrityProtectionAlgorithms": (0, 16)}
        phone.link.send_here("PathSwitchRequest", SourceMME_UE_S1AP_ID=source_id, UESecurityCapabilities=algorithms,
                             E_RABToBeSwitchedDLList=listed("E-RABToBeSwitchedDLItem", [phone.link.tunnel(5)], "reject"))
        switched = phone.link.expect(answer)
    _check_hop(phone, switched, 3)
    assert switched["UESecurityCapabilities"]["integrityProtectionAlgorithms"][0] != 0
    assert site.show(phone)["bearers"][0]["downlink"]["teid"] == phone.link.id << 4 | 5
    phone.detach()


def handovers_that_fail(site):
    phone, far = site.attached(), site.enb(agent=1)
    _require_handover(phone, site.enb(set_up=False))
    assert phone.link.expect("HandoverPreparationFailure")["Cause"][1] == "unknown-targetID"
    target, _ = _require_handover(phone, far)
    target.expect("HandoverRequest")
    far.send("HandoverFailure", 1, MME_UE_S1AP_ID=target.mme_id, Cause=("radioNetwork", "cell-not-available"))
    assert phone.link.expect("HandoverPreparationFailure")["Cause"][1] == "cell-not-available"
    target, _ = _require_handover(phone, far)
    target.expect("HandoverRequest")
    phone.link.send("HandoverCancel", Cause=("radioNetwork", "handover-cancelled"))
    phone.link.expect("HandoverCancelAcknowledge")
    target.released("handover-cancelled")
    phone.settle()


def reset_leaves_phones_idle(site):
    first = site.attached()
    enb, second = first.enb, site.attached(first.enb)
    named = [{"mME-UE-S1AP-ID": first.link.mme_id}, {"eNB-UE-S1AP-ID": 9999}]
    kind, cause = "UE-associatedLogicalS1-ConnectionItem", ("misc", "om-intervention")
    enb.send("Reset", Cause=cause, ResetType=("partOfS1-Interface", listed(kind, named, "reject")))
    assert enb.expect("ResetAcknowledge").items("UE_associatedLogicalS1_ConnectionListResAck") == named
    site.until(first, lambda shown: shown["state"] == "idle")
    second.settle()
    enb.send("Reset", Cause=cause, ResetType=("s1-Interface", "reset-all"))
    enb.expect("ResetAcknowledge")
    site.until(second, lambda shown: shown["state"] == "idle" and not shown["bearers"][0]["downlink"])
    first.resume()
    second.resume()
