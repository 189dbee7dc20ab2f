"""Another client of the broker, which remembers all that it hears."""

import json
import queue
import uuid

from paho.mqtt import client as paho
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.subscribeoptions import SubscribeOptions

from . import PATIENCE, until


class Client:
    """Speaks MQTT 5, so a message shows the QoS and the retain flag that it was published with."""

    def __init__(self, broker, *filters, login=None):
        self.messages, self.verdicts, subscribed = [], {}, queue.Queue()
        self.paho = paho.Client(paho.CallbackAPIVersion.VERSION2, protocol=paho.MQTTv5, reconnect_on_failure=False)
        self.paho.on_message = lambda _client, _data, message: self.messages.append(message)
        self.paho.on_subscribe = lambda *_: subscribed.put(None)
        self.paho.on_publish = lambda _client, _data, number, reason, _more: self.verdicts.update({number: reason})
        if login:
            self.paho.username_pw_set(*login)
        self.paho.connect("127.0.0.1", broker.plain_port)
        self.paho.loop_start()
        self.paho.subscribe([(each, SubscribeOptions(qos=1, retainAsPublished=True)) for each in filters or ["#"]])
        subscribed.get(timeout=PATIENCE)

    def close(self):
        self.paho.disconnect()
        self.paho.loop_stop()

    def publish(self, topic, payload=b"", qos=1, retain=False, **properties):
        """Gives whether the broker took it."""
        packed = Properties(PacketTypes.PUBLISH)
        for name, value in properties.items():
            setattr(packed, name, value)
        number = self.paho.publish(topic, payload, qos, retain, packed).mid
        until(lambda: number in self.verdicts, f"the broker's verdict on {topic}")
        return not self.verdicts[number].is_failure

    def on(self, topic):
        """The messages so far that match a filter."""
        return [each for each in list(self.messages) if paho.topic_matches_sub(topic, each.topic)]

    def objects(self, topic):
        return [json.loads(each.payload) for each in self.on(topic) if each.payload]

    def expect(self, topic, **fields):
        """Waits for a JSON object with these fields."""
        return until(
            lambda: next((each for each in self.objects(topic) if fields.items() <= each.items()), None),
            lambda: f"{fields} on {topic}, which ends with {self.objects(topic)[-3:]}",
        )

    def expect_status(self, name, word):
        topic = f"fieldbridge/{name}/status"
        until(lambda: [each.payload for each in self.on(topic)[-1:]] == [word.encode()], f"{word} on {topic}")

    def write(self, device, point, value, **options):
        """Gives the result."""
        name = uuid.uuid4().hex
        assert self.publish(f"fieldbridge/{device}/set/{point}", json.dumps({"value": value, "id": name}), **options)
        return self.expect(f"fieldbridge/{device}/result", id=name)
