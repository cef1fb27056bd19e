"""An E2 node on pycrate's E2AP. It takes every id and criticality from pycrate's tables."""

import struct
import time

from pycrate_asn1dir import E2AP
from transport import Association

PDU = E2AP.E2AP_PDU_Descriptions.E2AP_PDU
KINDS = {
    "InitiatingMessage": "initiatingMessage",
    "SuccessfulOutcome": "successfulOutcome",
    "UnsuccessfulOutcome": "unsuccessfulOutcome",
}
SELECTOR, KPM = 1, 2
OIDS = {SELECTOR: "1.3.6.1.4.1.32473.1", KPM: "1.3.6.1.4.1.53148.1.2.2.2"}
ATTACH, DETACH, HANDOVER = 1, 2, 3
PATIENCE_S = 60
COMPONENT = {
    "e2nodeComponentInterfaceType": "ng",
    "e2nodeComponentID": ("e2nodeComponentInterfaceTypeNG", {"amf-name": "amf"}),
}
CONFIGURED = {
    **COMPONENT,
    "e2nodeComponentConfiguration": {"e2nodeComponentRequestPart": b"q", "e2nodeComponentResponsePart": b"r"},
}


def rows(table):
    return (table.root or []) + (table.ext or [])


def type_name(asn):
    return asn._typeref.called[1]


def definition(name):
    return next(
        getattr(module, name.replace("-", "_"))
        for module in (E2AP.E2AP_PDU_Contents, E2AP.E2AP_IEs)
        if hasattr(module, name.replace("-", "_"))
    )


def ie_table(container):
    return rows(container._cont._cont["id"]._const_tab._val)


MESSAGES = {
    type_name(row[key]): (kind, row["procedureCode"], row["criticality"])
    for row in rows(E2AP.E2AP_PDU_Descriptions.E2AP_ELEMENTARY_PROCEDURES._val)
    for key, kind in KINDS.items()
    if key in row
}


def field(row, value):
    return {"id": row["id"], "criticality": row["criticality"], "value": (type_name(row["Value"]), value)}


def listed(name, values):
    return [field(ie_table(definition(name))[0], value) for value in values]


def items(fields):
    return [each["value"][1] for each in fields]


def encode(name, ies, extra=()):
    """`ies` maps the name of each id, as in the specification but without `id-`, to its value."""
    values = {getattr(E2AP.E2AP_Constants, "id_" + key)._val: value for key, value in ies.items()}
    fields = [
        field(row, values.pop(row["id"]))
        for row in ie_table(definition(name)._cont["protocolIEs"])
        if row["id"] in values
    ]
    assert not values, values
    kind, code, criticality = MESSAGES[name]
    PDU.set_val(
        (kind, {"procedureCode": code, "criticality": criticality, "value": (name, {"protocolIEs": [*fields, *extra]})})
    )
    return PDU.to_aper()


def decode(data):
    """Gives the message's name, and its values by their types' names. It must be just as the specification has it."""
    PDU.from_aper(data)
    kind, body = PDU()
    name, contents = body["value"]
    assert (kind, body["procedureCode"], body["criticality"]) == MESSAGES[name]
    table, fields = ie_table(definition(name)._cont["protocolIEs"]), contents["protocolIEs"]
    ids = [each["id"] for each in fields]
    wanted = [(row["id"], row["criticality"]) for row in table if row["id"] in ids or row["presence"] == "mandatory"]
    assert [(each["id"], each["criticality"]) for each in fields] == wanted, (name, fields)
    assert PDU.to_aper() == data, "not the canonical encoding"
    return name, dict(each["value"] for each in fields)


def functions(oids):
    described = [
        {"ranFunctionID": id, "ranFunctionDefinition": b"", "ranFunctionRevision": 3, "ranFunctionOID": oid}
        for id, oid in oids.items()
    ]
    return listed("RANfunctions-List", described)


class Node:
    def __init__(self, address, number):
        self.association, self.number = Association(address), number
        self.subscriptions, self.details = {}, {}

    def send(self, name, extra=(), **ies):
        self.association.send(encode(name, ies, extra))

    def setup_ies(self):
        return {
            "TransactionID": 7,
            "GlobalE2node_ID": (
                "gNB",
                {"global-gNB-ID": {"plmn-id": b"\x00\xf1\x10", "gnb-id": ("gnb-ID", (self.number, 22))}},
            ),
            "RANfunctionsAdded": functions(OIDS),
            "E2nodeComponentConfigAddition": listed("E2nodeComponentConfigAddition-List", [CONFIGURED]),
        }

    def poll(self):
        data = self.association.poll()
        return data and decode(data)

    def expect(self, wanted):
        deadline = time.monotonic() + PATIENCE_S
        while not (message := self.poll()):
            assert time.monotonic() < deadline, f"no {wanted} came"
            time.sleep(0.001)
        assert message[0] == wanted, f"expected {wanted}, got {message}"
        return message[1]

    def ids(self, function):
        return {"RICrequestID": self.subscriptions[function], "RANfunctionID": function}

    def admit(self, count):
        for _ in range(count):
            request = self.expect("RICsubscriptionRequest")
            function, details = request["RANfunctionID"], request["RICsubscriptionDetails"]
            assert function not in self.subscriptions, "equal subscriptions were not merged"
            self.subscriptions[function], self.details[function] = request["RICrequestID"], details
            actions = [{"ricActionID": action["ricActionID"]} for action in items(details["ricAction-ToBeSetup-List"])]
            self.send(
                "RICsubscriptionResponse",
                **self.ids(function),
                RICactions_Admitted=listed("RICaction-Admitted-List", actions),
            )

    def set_up(self):
        self.send("E2setupRequest", **self.setup_ies())
        response = self.expect("E2setupResponse")
        self.admit(len(OIDS))
        return response

    def indicate(self, function, message, extra=(), **more):
        kind = "insert" if "RICcallProcessID" in more else "report"
        ies = {
            "RICactionID": 1,
            "RICindicationType": kind,
            "RICindicationHeader": b"\x01",
            "RICindicationMessage": message,
        }
        self.send("RICindication", extra, **{**self.ids(function), **ies, **more})

    def report(self, call, event, cell, measured=()):
        message = struct.pack(">BBII", 1, event, call, cell) + b"".join(struct.pack(">Ih", *each) for each in measured)
        self.indicate(SELECTOR, message, RICcallProcessID=call.to_bytes(4, "big"))

    def decision(self, control):
        """Gives the call, the cell, and the role in which it was chosen."""
        assert {key: control[key] for key in ("RICrequestID", "RANfunctionID")} == self.ids(SELECTOR)
        version, role, call, cell = struct.unpack(">BBII", control["RICcontrolMessage"])
        assert (version, control["RICcallProcessID"]) == (1, call.to_bytes(4, "big"))
        return call, cell, ["primary", "backup", "none"][role]
