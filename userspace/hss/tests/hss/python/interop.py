"""Plays MMEs and CSCFs with python-diameter. Takes the ports of three HSS instances on one store."""

import os
import queue
import socket
import sys
import traceback
from xml.etree import ElementTree

import wire
from diameter.message import Message, commands, constants
from diameter.message.avp import Avp, grouped
from diameter.node import Node
from diameter.node.application import SimpleThreadingApplication
from sim import Challenge

S6A, CX, TGPP = constants.APP_3GPP_S6A_S6D, constants.APP_3GPP_CX, constants.VENDOR_TGPP
REALM = "example.org"
IMS_DOMAIN = "ims.mnc001.mcc001.3gppnetwork.org"
PLMN = bytes.fromhex("00f110")
SCSCF, OTHER_SCSCF = "sip:scscf.example.org", "sip:other.example.org"
FIRST_HSS, SECOND_HSS, IMPATIENT_HSS = map(int, sys.argv[1:])


def build(kind, host, application, extra=(), **fields):
    request = kind()
    request.header.application_id = application
    envelope = {
        "session_id": f"{host};1;1",
        "origin_host": host.encode(),
        "origin_realm": REALM.encode(),
        "destination_realm": REALM.encode(),
        "auth_session_state": 1,
        "vendor_specific_application_id": grouped.VendorSpecificApplicationId(TGPP, application),
    }
    for name, value in (envelope | fields).items():
        setattr(request, name, value)
    for avp in extra:
        request.append_avp(avp)
    return request


def result(answer):
    """A base result as a number, and one of 3GPP as a string."""
    experimental = getattr(answer, "experimental_result", None)
    return f"3gpp {experimental.experimental_result_code}" if experimental else answer.result_code


class Client:
    """A python-diameter node with one connection."""

    def __init__(self, name, application, port):
        self.host, self.received = f"{name}.{REALM}", queue.Queue()
        self.node = Node(self.host, REALM, vendor_ids=[TGPP])
        self.node.wakeup_interval = 1
        self.node.cea_timeout = self.node.dwa_timeout = wire.DEADLINE_SECONDS
        uri = f"aaa://hss.{REALM}:{wire.tap(port)}"
        hss = self.node.add_peer(uri, REALM, ["127.0.0.1"], is_persistent=True)
        self.application = SimpleThreadingApplication(application, False, True, request_handler=self.serve)
        self.node.add_application(self.application, [hss])
        self.node.start()
        self.application.wait_for_ready(wire.DEADLINE_SECONDS)

    def serve(self, application, request):
        self.received.put(request)
        answer = application.generate_answer(request, result_code=2001)
        answer.auth_session_state = 1
        return answer

    def ask(self, kind, expected, **fields):
        request = build(kind, self.host, self.application.application_id, **fields)
        answer = self.application.send_request(request, wire.DEADLINE_SECONDS)
        assert result(answer) == expected, f"{kind.__name__} got {result(answer)}, not {expected}"
        return answer


def authentication(first, second):
    def vectors(mme, count, resync=None, expected=2001, imsi="001010000000001"):
        wanted = grouped.RequestedEutranAuthenticationInfo(count, 1, resync)
        fields = {"user_name": imsi, "visited_plmn_id": PLMN, "requested_eutran_authentication_info": wanted}
        answer = mme.ask(commands.AuthenticationInformationRequest, expected, **fields)
        numbers = []
        for vector in answer.authentication_info.e_utran_vector if expected == 2001 else []:
            challenge = Challenge(vector.rand)
            sqn, amf = challenge.verify(vector.autn)
            assert (vector.xres, vector.kasme, amf) == (
                challenge.res,
                challenge.kasme(PLMN, vector.autn),
                0x8042,
            )
            numbers.append(sqn)
        return numbers

    numbers = [0x4000, *vectors(first, 1), *vectors(second, 3), *vectors(first, 100)]
    assert len(numbers) == 1 + 1 + 3 + 5 and numbers == sorted(set(numbers)), numbers

    sim_sqn = 0x7000_0000_0000
    resync = Challenge(os.urandom(16)).resynchronisation(sim_sqn)
    vectors(first, 1, resync[:-1] + bytes([resync[-1] ^ 1]), "3gpp 4181")
    assert vectors(first, 1)[0] < sim_sqn
    assert sim_sqn < vectors(first, 1, resync)[0] < vectors(second, 1)[0] < sim_sqn + 2**20
    vectors(first, 1, expected="3gpp 5001", imsi="001019999999999")


def mobility(first, neighbour, far):
    imsi = "001010000000002"

    def update(mme):
        fields = {"user_name": imsi, "rat_type": 1004, "ulr_flags": 34, "visited_plmn_id": PLMN}
        return mme.ask(commands.UpdateLocationRequest, 2001, **fields).subscription_data

    data = update(first)
    assert data.msisdn == bytes.fromhex("5155100000f2")
    assert (data.ambr.max_requested_bandwidth_ul, data.ambr.max_requested_bandwidth_dl) == (50e6, 1e9)
    apns = data.apn_configuration_profile.apn_configuration
    classes = [(apn.service_selection, apn.eps_subscribed_qos_profile.qos_class_identifier) for apn in apns]
    assert classes == [("web", 8), ("ims", 5)], classes

    # The second move is reported to an HSS that has no connection to the MME being left.
    for old, new in [(first, neighbour), (neighbour, far)]:
        update(new)
        cancel = old.received.get(timeout=wire.DEADLINE_SECONDS)
        assert isinstance(cancel, commands.CancelLocationRequest)
        assert (cancel.user_name, cancel.cancellation_type, cancel.destination_host) == (
            imsi,
            0,
            old.host.encode(),
        )

    for mme, flags in [(first, 0), (far, 1), (far, 0)]:
        assert mme.ask(commands.PurgeUeRequest, 2001, user_name=imsi).pua_flags == flags
    far.ask(commands.PurgeUeRequest, "3gpp 5001", user_name="001019999999999")


def check_ims_vector(rand_autn, *keys):
    challenge = Challenge(rand_autn[:16])
    sqn, amf = challenge.verify(rand_autn[16:])
    assert keys == (challenge.res, challenge.ck, challenge.ik) and not amf & 0x8000
    return sqn


class ImsUser:
    def __init__(self, cscf, impi, impu):
        self.cscf, self.names = cscf, {"user_name": impi, "public_identity": impu}

    def authorize(self, expected, kind=0):
        fields = {"visited_network_identifier": b"home", "user_authorization_type": kind}
        return self.cscf.ask(commands.UserAuthorizationRequest, expected, **self.names, **fields)

    def authenticate(self, expected=2001, scheme="Digest-AKAv1-MD5", resync=None, server=SCSCF):
        """With the AVPs of Cx, which python-diameter has in its dictionary but not in its classes."""
        members = [Avp.new(constants.AVP_TGPP_3GPP_SIP_AUTHENTICATION_SCHEME, TGPP, value=scheme)]
        if resync:
            members.append(Avp.new(constants.AVP_TGPP_3GPP_SIP_AUTHORIZATION, TGPP, value=resync))
        item = Avp.new(constants.AVP_TGPP_3GPP_SIP_AUTH_DATA_ITEM, TGPP, value=members)
        count = Avp.new(constants.AVP_TGPP_3GPP_SIP_NUMBER_AUTH_ITEMS, TGPP, value=1)
        fields = {"server_name": server, "extra": [count, item]}
        answer = self.cscf.ask(commands.MultimediaAuthRequest, expected, **self.names, **fields)
        if expected != 2001:
            return None
        [item] = answer.find_avps((item.code, TGPP))
        found = {avp.name.removeprefix("3GPP-"): avp.value for avp in item.value}
        assert found["SIP-Authentication-Scheme"] == "Digest-AKAv1-MD5"
        names = ["SIP-Authenticate", "SIP-Authorization", "Confidentiality-Key", "Integrity-Key"]
        return check_ims_vector(*(found[name] for name in names))

    def authenticate_with_library_classes(self):
        fields = {
            "server_name": SCSCF,
            "sip_number_auth_items": 1,
            "sip_auth_data_item": grouped.SipAuthDataItem(),
        }
        item = self.cscf.ask(commands.MultimediaAuthRequest, 2001, **self.names, **fields).sip_auth_data_item
        item = item[0] if isinstance(item, list) else item
        return check_ims_vector(
            item.sip_authenticate, item.sip_authorization, item.confidentiality_key, item.integrity_key
        )

    def assign(self, kind, expected=2001, server=SCSCF):
        names = self.names | {"public_identity": [self.names["public_identity"]]}
        fields = {"server_name": server, "server_assignment_type": kind, "user_data_already_available": 0}
        return self.cscf.ask(commands.ServerAssignmentRequest, expected, **names, **fields)

    def locate(self, impu, expected=2001):
        return self.cscf.ask(commands.LocationInfoRequest, expected, public_identity=impu).server_name


def identities(answer):
    profile = ElementTree.fromstring(answer.user_data)
    public = profile.iterfind("ServiceProfile/PublicIdentity")
    usable = [each.findtext("Identity") for each in public if each.findtext("BarringIndication") == "0"]
    return profile.findtext("PrivateID"), usable


def ims(cscf):
    impi, number = f"001010000000003@{IMS_DOMAIN}", "tel:+15550100003"
    user = ImsUser(cscf, impi, f"sip:{impi}")
    assert user.authorize("3gpp 2001").server_capabilities.server_name == [SCSCF]
    user.authorize("3gpp 5003", kind=1)
    user.authenticate("3gpp 5006", scheme="SIP Digest")
    assert user.authenticate(scheme="unknown") < user.authenticate_with_library_classes() < 2**40
    assert user.authenticate(resync=Challenge(bytes(16)).resynchronisation(2**40)) > 2**40
    user.locate(number, "3gpp 5003")
    assert user.authorize("3gpp 2002").server_name == SCSCF
    assert identities(user.assign(1)) == (impi, [f"sip:+15550100003@{IMS_DOMAIN}", number])
    assert user.locate(number) == user.locate(f"sip:+15550100003@{IMS_DOMAIN};user=phone") == SCSCF

    assert user.assign(1, "3gpp 5005", OTHER_SCSCF).server_name == SCSCF
    user.authenticate(server=OTHER_SCSCF)
    user.assign(1, server=OTHER_SCSCF)
    user.assign(4, "3gpp 5005")
    assert user.authorize(2001, kind=1).server_name == OTHER_SCSCF
    user.assign(5, server=OTHER_SCSCF)
    user.locate(number, "3gpp 5003")

    provisioned = ImsUser(cscf, "r&d@example.org", "sip:r&d@example.org")
    provisioned.authenticate()
    provisioned.assign(9)
    provisioned.assign(0, 5012)
    assert identities(provisioned.assign(3)) == ("r&d@example.org", ["sip:r&d@example.org", "tel:+4420"])
    assert provisioned.locate("tel:+44-20") == SCSCF
    ImsUser(cscf, impi, "sip:r&d@example.org").authorize("3gpp 5002")
    ImsUser(cscf, "001010000000003@elsewhere.org", number).authorize("3gpp 5001")
    user.locate("sip:nobody@example.org", "3gpp 5001")


class Bare:
    """A connection on which the test chooses every byte."""

    def __init__(self, port, application=S6A, expected=2001):
        self.socket = socket.create_connection(("127.0.0.1", wire.tap(port)), wire.DEADLINE_SECONDS)
        self.stream = self.socket.makefile("rb")
        fields = {"host_ip_address": ["127.0.0.1"], "vendor_id": 0, "product_name": "test"}
        offer = [grouped.VendorSpecificApplicationId(TGPP, application)]
        request = self.base(
            commands.CapabilitiesExchangeRequest, vendor_specific_application_id=offer, **fields
        )
        self.expect(request, expected)

    def base(self, kind, **fields):
        return build(kind, "bare", 0, **fields).as_bytes()

    def read(self):
        return Message.from_bytes(wire.read_message(self.stream))

    def expect(self, request, expected):
        self.socket.sendall(request)
        while (answer := self.read()).header.is_request:
            pass
        assert result(answer) == expected, f"got {result(answer)}, not {expected}"

    def expect_end(self):
        assert self.stream.read() == b""


def base_protocol():
    peer = Bare(FIRST_HSS)
    peer.expect(peer.base(commands.DeviceWatchdogRequest), 2001)
    peer.expect(peer.base(commands.DisconnectPeerRequest, disconnect_cause=0), 2001)
    peer.expect_end()

    silent = Bare(IMPATIENT_HSS)
    assert isinstance(silent.read(), commands.DeviceWatchdogRequest)
    silent.expect_end()
    Bare(FIRST_HSS, application=4, expected=5010).expect_end()


def bad_input():
    def request(kind=commands.AuthenticationInformationRequest, application=S6A, **changes):
        wanted = grouped.RequestedEutranAuthenticationInfo(1)
        good = {
            "user_name": "001010000000001",
            "visited_plmn_id": PLMN,
            "requested_eutran_authentication_info": wanted,
        }
        return build(kind, "bare", application, **good | changes).as_bytes()

    good, peer = request(), Bare(FIRST_HSS)
    for message, expected in [
        (request(user_name=None), 5005),
        (request(visited_plmn_id=None), 5005),
        (request(user_name="0010100000}"), 5004),
        (request(visited_plmn_id=b"\0"), 5014),
        (good[:25] + b"\xff\xff\xff" + good[28:], 5014),
        (request(commands.NotifyRequest), 3001),
        (request(application=CX), 3007),
        (good, 2001),
    ]:
        peer.expect(message, expected)
    for start, expected in [(b"\2" + good[1:4], 5011), (b"\1\x20\0\0", 5015)]:
        peer = Bare(FIRST_HSS)
        peer.expect(start + good[4:], expected)
        peer.expect_end()


def dissection():
    messages = list(wire.sent_by_hss)
    dissected = wire.dissect(messages, "diameter")
    answers = {(code, False) for code in [257, 280, 282, 300, 301, 302, 303, 316, 318, 321]}
    assert len(dissected) == len(messages) and set(dissected) >= answers | {(280, True), (317, True)}
    # An AVP that a refusal shows as missing is empty, which tshark remarks on.
    complaint = "_ws.malformed || (_ws.expert.severity >= warning && !diameter.Failed-AVP)"
    assert wire.dissect(messages, complaint) == []
    damaged = messages[0][:25] + b"\0\0\x0b" + messages[0][28:]
    assert wire.dissect([damaged], complaint), "the filter would miss a malformed message"


def main():
    first, neighbour = Client("mme1", S6A, FIRST_HSS), Client("mme2", S6A, FIRST_HSS)
    far = Client("mme3", S6A, SECOND_HSS)
    authentication(first, far)
    mobility(first, neighbour, far)
    ims(Client("cscf", CX, FIRST_HSS))
    base_protocol()
    bad_input()
    dissection()


if __name__ == "__main__":
    # python-diameter's threads would keep the process for many seconds, or for ever after a failure.
    try:
        main()
        os._exit(0)
    finally:
        traceback.print_exc()
        os._exit(1)
