"""Takes one E2 node through every procedure, and through bad input. It prints where it needs the test to act."""

import sys

from e2node import (
    ATTACH,
    COMPONENT,
    CONFIGURED,
    HANDOVER,
    KPM,
    OIDS,
    SELECTOR,
    Node,
    functions,
    items,
    listed,
)

# Encoded by pycrate from E2SM-KPM v3: the monitor's defaults, and a report of DRB.UEThpDl=1234 DRB.UEThpUl=2.5.
KPM_TRIGGER = bytes.fromhex("0803e7")
KPM_ACTION = bytes.fromhex("00010100000100a04452422e5545546870446c0120000000a04452422e5545546870556c012000004003e7")
KPM_REPORT = bytes.fromhex(
    "0c000000020804d2200380ff05000100a04452422e5545546870446c0120000000a04452422e5545546870556c012000004003e7"
)

node = Node(sys.argv[1], 0xE05)


def complaint(*cause):
    error = node.expect("ErrorIndication")
    assert error["Cause"] == cause, error
    return error


def unknown_ie(criticality):
    return [{"id": 999, "criticality": criticality, "value": ("_unk_004", b"\x00")}]


def faulty_elements(answer):
    return [
        (each["iE-ID"], each["typeOfError"]) for each in answer["CriticalityDiagnostics"]["iEsCriticalityDiagnostics"]
    ]


def decide(call, event, cell, measured=()):
    node.report(call, event, cell, measured)
    answered, chosen, role = node.decision(node.expect("RICcontrolRequest"))
    assert answered == call
    return chosen, role


def confirm_deletion(function):
    assert node.expect("RICsubscriptionDeleteRequest") == node.ids(function)
    node.send("RICsubscriptionDeleteResponse", **node.ids(function))
    del node.subscriptions[function]


def setup():
    node.send("ResetRequest", TransactionID=1, Cause=("misc", "unspecified"))
    assert complaint("protocol", "message-not-compatible-with-receiver-state")["TransactionID"] == 1
    node.send("E2setupRequest", **{key: value for key, value in node.setup_ies().items() if key != "GlobalE2node_ID"})
    failure = node.expect("E2setupFailure")
    assert (failure["Cause"], faulty_elements(failure)) == (
        ("protocol", "abstract-syntax-error-reject"),
        [(3, "missing")],
    )

    response = node.set_up()
    assert (response["TransactionID"], response["GlobalRIC-ID"]) == (
        7,
        {"pLMN-Identity": b"\x00\xf1\x10", "ric-ID": (1, 20)},
    )
    assert items(response["RANfunctionsID-List"]) == [{"ranFunctionID": id, "ranFunctionRevision": 3} for id in OIDS]
    assert items(response["E2nodeComponentConfigAdditionAck-List"]) == [
        {**COMPONENT, "e2nodeComponentConfigurationAck": {"updateOutcome": "success"}}
    ]
    assert items(node.details[SELECTOR]["ricAction-ToBeSetup-List"]) == [{"ricActionID": 1, "ricActionType": "insert"}]
    assert node.details[KPM]["ricEventTriggerDefinition"] == KPM_TRIGGER
    assert items(node.details[KPM]["ricAction-ToBeSetup-List"]) == [
        {"ricActionID": 1, "ricActionType": "report", "ricActionDefinition": KPM_ACTION}
    ]


def indications_and_control():
    for call in range(20):
        assert decide(call, ATTACH, 2)[0] == 2
    # Cell 2 has the best signal, and twenty phones. The primary may take a moment to hear of them all.
    assert any(decide(call, HANDOVER, 1, [(1, -100), (2, -80), (3, -83)]) == (3, "primary") for call in range(20, 5000))
    node.send("RICcontrolAcknowledge", **node.ids(SELECTOR))
    node.indicate(KPM, KPM_REPORT)


def bad_input():
    node.association.send(b"\xff\xff\xff")
    complaint("protocol", "transfer-syntax-error")
    node.association.send(bytes([0, 200, 0x40, 3, 0, 0, 0]))
    node.association.send(bytes([0, 201, 0x00, 3, 0, 0, 0]))
    assert complaint("protocol", "abstract-syntax-error-reject")["CriticalityDiagnostics"]["procedureCode"] == 201
    node.indicate(KPM, KPM_REPORT, unknown_ie("reject"))
    assert faulty_elements(complaint("protocol", "abstract-syntax-error-reject")) == [(999, "not-understood")]
    node.indicate(KPM, KPM_REPORT, unknown_ie("notify"))
    assert faulty_elements(complaint("protocol", "abstract-syntax-error-ignore-and-notify")) == [
        (999, "not-understood")
    ]
    node.indicate(KPM, KPM_REPORT, unknown_ie("ignore"))
    node.indicate(KPM, KPM_REPORT, [{"id": 15, "criticality": "reject", "value": ("RICactionID", 1)}])
    complaint("protocol", "abstract-syntax-error-falsely-constructed-message")
    stranger = {"ricRequestorID": 9, "ricInstanceID": 9}
    node.indicate(KPM, KPM_REPORT, RICrequestID=stranger)
    assert complaint("ricRequest", "request-id-unknown")["RICrequestID"] == stranger
    node.indicate(SELECTOR, bytes(70_000))
    assert complaint("ricService", "ric-resource-limit")["RICrequestID"] == node.subscriptions[SELECTOR]
    node.association.send(bytes(300_000))
    complaint("ricService", "ric-resource-limit")
    node.send("ErrorIndication", unknown_ie("reject"))
    node.send("ErrorIndication", Cause=("misc", "hardware-failure"))
    node.indicate(SELECTOR, b"no report")
    assert decide(6000, ATTACH, 1)[0] == 1


def updates():
    node.send(
        "E2nodeConfigurationUpdate",
        TransactionID=2,
        E2nodeComponentConfigUpdate=listed("E2nodeComponentConfigUpdate-List", [CONFIGURED]),
    )
    assert len(node.expect("E2nodeConfigurationUpdateAcknowledge")["E2nodeComponentConfigUpdateAck-List"]) == 1
    node.send("RICserviceUpdate", TransactionID=3, RANfunctionsAdded=functions({3: OIDS[KPM]}))
    assert items(node.expect("RICserviceUpdateAcknowledge")["RANfunctionsID-List"]) == [
        {"ranFunctionID": 3, "ranFunctionRevision": 3}
    ]
    node.admit(1)
    node.send(
        "RICserviceUpdate",
        TransactionID=4,
        RANfunctionsDeleted=listed("RANfunctionsID-List", [{"ranFunctionID": 3, "ranFunctionRevision": 3}]),
    )
    assert node.expect("RICserviceUpdateAcknowledge") == {"TransactionID": 4}
    withdrawn = {
        "ricRequestID": node.subscriptions[KPM],
        "ranFunctionID": KPM,
        "cause": ("ricRequest", "ric-subscription-end-time-expired"),
    }
    node.send(
        "RICsubscriptionDeleteRequired",
        RICsubscriptionToBeRemoved=listed("RICsubscription-List-withCause", [withdrawn]),
    )
    confirm_deletion(KPM)
    node.admit(1)


def resets():
    node.send("ResetRequest", TransactionID=5, Cause=("misc", "unspecified"))
    assert node.expect("ResetResponse") == {"TransactionID": 5}
    node.subscriptions.clear()
    node.admit(2)
    print("reset me", flush=True)
    request = node.expect("ResetRequest")
    assert request["Cause"] == ("misc", "om-intervention")
    node.subscriptions.clear()
    node.send("ResetResponse", TransactionID=request["TransactionID"])
    node.admit(2)
    assert decide(6001, ATTACH, 1)[0] == 1


def departure():
    print("stop the monitors", flush=True)
    confirm_deletion(KPM)
    node.send("E2RemovalRequest", TransactionID=6)
    assert node.expect("E2RemovalResponse") == {"TransactionID": 6}


for step in (setup, indications_and_control, bad_input, updates, resets, departure):
    step()
