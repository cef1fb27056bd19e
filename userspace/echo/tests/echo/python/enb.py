"""An eNodeB whose S1AP is pycrate's. Each step says which message must come next."""

import itertools

from pycrate_asn1dir import S1AP
from sctp import Client

PDU = S1AP.S1AP_PDU_Descriptions.S1AP_PDU
PLMN = bytes.fromhex("00f110")
PATIENCE = 30
IDS = itertools.count(1)

MESSAGES = {}
for _procedure in S1AP.S1AP_PDU_Descriptions.S1AP_ELEMENTARY_PROCEDURES._val.root:
    for _outcome in {"InitiatingMessage", "SuccessfulOutcome", "UnsuccessfulOutcome"} & set(_procedure):
        MESSAGES[_procedure[_outcome]._typeref.called[1]] = (_outcome[0].lower() + _outcome[1:], _procedure)


def number(name):
    return getattr(S1AP.S1AP_Constants, f"id_{name}").get_val()


def rules(message):
    """The IEs that the ASN.1 gives a message, in their order."""
    body = getattr(S1AP.S1AP_PDU_Contents, message.replace("-", "_"))
    return body._cont["protocolIEs"]._cont._cont["value"]._const_tab._val.root


def encode(message, extra=(), **given):
    values = {number(name): value for name, value in given.items()}
    fields = [{"id": rule["id"], "criticality": rule["criticality"],
               "value": (rule["Value"]._typeref.called[1], values.pop(rule["id"]))}
              for rule in rules(message) if rule["id"] in values]
    assert not values, f"{message} has no IE {values}"
    outcome, procedure = MESSAGES[message]
    body = (message, {"protocolIEs": [*fields, *extra]})
    return PDU.to_aper((outcome, {"procedureCode": procedure["procedureCode"], "criticality": procedure["criticality"],
                                  "value": body}))


def unknown_ie(criticality):
    return {"id": 64000, "criticality": criticality, "value": ("_unk_004", b"\x01\x02")}


class Received:
    """A message, checked against the order, presence and criticality that the ASN.1 gives."""

    def __init__(self, octets):
        PDU.from_aper(octets)
        envelope = PDU.get_val()[1]
        self.name, body = envelope["value"]
        self.values = {field["id"]: field["value"][1] for field in body["protocolIEs"]}
        wanted = [(rule["id"], rule["criticality"]) for rule in rules(self.name)
                  if rule["id"] in self.values or rule["presence"] == "mandatory"]
        assert [(field["id"], field["criticality"]) for field in body["protocolIEs"]] == wanted, self
        assert envelope["criticality"] == MESSAGES[self.name][1]["criticality"], self

    def __getitem__(self, name):
        return self.values[number(name)]

    def __contains__(self, name):
        return number(name) in self.values

    def items(self, name):
        return [field["value"][1] for field in self[name]]

    def __repr__(self):
        return f"{self.name} {self.values}"[:600]


def listed(kind, items, criticality="ignore"):
    return [{"id": number(kind.replace("-", "_")), "criticality": criticality, "value": (kind, item)} for item in items]


class Enb:
    def __init__(self, core, tac=1, streams=4, plmn=PLMN):
        self.number, self.sctp, self.plmn = next(IDS), Client(core, streams), plmn
        self.identity = {"pLMNidentity": plmn, "eNB-ID": ("homeENB-ID", (self.number, 28))}
        self.cell = {"pLMNidentity": plmn, "cell-ID": (self.number, 28)}
        self.tac = tac

    @property
    def tai(self):
        return {"pLMNidentity": self.plmn, "tAC": self.tac.to_bytes(2)}

    @property
    def areas(self):
        return [{"tAC": self.tai["tAC"], "broadcastPLMNs": [bytes.fromhex("99f999"), self.plmn]}]

    def set_up(self, answer="S1SetupResponse"):
        self.send("S1SetupRequest", Global_ENB_ID=self.identity, eNBname=f"peer {self.number}",
                  SupportedTAs=self.areas, DefaultPagingDRX="v64")
        self.answer = self.expect(answer)
        return self

    def send(self, message, stream=0, **values):
        self.sctp.send(encode(message, **values), stream)

    def next(self):
        octets, stream = self.sctp.receive(PATIENCE)
        received = Received(octets)
        if received.name != "ErrorIndication":
            is_about_a_phone = "MME_UE_S1AP_ID" in received or "UE_S1AP_IDs" in received
            assert (stream > 0) == (is_about_a_phone and self.sctp.streams > 1), f"{received} on stream {stream}"
        return received

    def expect(self, name):
        received = self.next()
        # Paging is repeated by a timer, so one more can always cross the answer.
        while received.name == "Paging" != name:
            received = self.next()
        assert received.name == name, f"{received} came where {name} was due"
        return received


class Connection:
    def __init__(self, enb, mme_id=None):
        self.enb, self.id, self.mme_id = enb, next(IDS), mme_id

    def send(self, message, **values):
        if self.mme_id is not None:
            values["MME_UE_S1AP_ID"] = self.mme_id
        self.enb.send(message, self.enb.sctp.streams - 1, eNB_UE_S1AP_ID=self.id, **values)

    def send_here(self, message, **values):
        self.send(message, TAI=self.enb.tai, EUTRAN_CGI=self.enb.cell, **values)

    def own(self, mme_id, enb_id):
        self.mme_id = self.mme_id or mme_id
        assert (mme_id, enb_id) == (self.mme_id, self.id)

    def expect(self, name):
        received = self.enb.expect(name)
        self.own(received["MME_UE_S1AP_ID"], self.id if name == "HandoverRequest" else received["eNB_UE_S1AP_ID"])
        return received

    def released(self, cause=None):
        command = self.enb.expect("UEContextReleaseCommand")
        kind, ids = command["UE_S1AP_IDs"]
        self.own(*((ids, self.id) if kind == "mME-UE-S1AP-ID" else (ids["mME-UE-S1AP-ID"], ids["eNB-UE-S1AP-ID"])))
        assert cause in (None, command["Cause"][1]), command
        self.send("UEContextReleaseComplete")

    def tunnel(self, bearer):
        teid = (self.id << 4 | bearer).to_bytes(4)
        return {"e-RAB-ID": bearer, "transportLayerAddress": (0x0A010064, 32), "gTP-TEID": teid}
