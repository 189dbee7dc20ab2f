# The bridge, Mosquitto and Home Assistant. The passwords come from .env in this folder: see docs/install.md.
# Every port is published on loopback only, because nothing here has TLS.
name: fieldbridge

services:
  fieldbridge:
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    restart: unless-stopped
    depends_on: [mosquitto]
    # The OPC UA certificate names the host, so the name must outlast the container.
    hostname: fieldbridge
    environment:
      ADMIN_PASSWORD: ${ADMIN_PASSWORD:?set it in deploy/.env}
      BRIDGE_PASSWORD: ${BRIDGE_PASSWORD:?set it in deploy/.env}
      TZ: ${TZ:-UTC}
    ports:
      - 127.0.0.1:8080:8080
      - 127.0.0.1:4840:4840
    volumes:
      # The folder: a mounted file would stay the old one when an editor replaces it.
      - ./compose/fieldbridge:/etc/fieldbridge:ro
      - fieldbridge:/var/lib/fieldbridge
    read_only: true
    tmpfs: [/tmp]
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]

  mosquitto:
    image: eclipse-mosquitto:2.0
    restart: unless-stopped
    user: "1883:1883"
    command: [sh, /mosquitto/config/start]
    environment:
      BRIDGE_PASSWORD: ${BRIDGE_PASSWORD:?set it in deploy/.env}
      HOMEASSISTANT_PASSWORD: ${HOMEASSISTANT_PASSWORD:?set it in deploy/.env}
    ports:
      - 127.0.0.1:1883:1883
    volumes:
      - ./compose/mosquitto/start:/mosquitto/config/start:ro
      - ./compose/mosquitto/mosquitto.conf:/mosquitto/config/mosquitto.conf:ro
      - ./mosquitto.acl:/mosquitto/config/mosquitto.acl:ro
      - mosquitto:/mosquitto/data
    read_only: true
    tmpfs: [/tmp]
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]

  homeassistant:
    image: homeassistant/home-assistant:stable
    restart: unless-stopped
    depends_on: [mosquitto]
    environment:
      TZ: ${TZ:-UTC}
    ports:
      # Whoever opens it first becomes its owner.
      - 127.0.0.1:8123:8123
    volumes:
      - homeassistant:/config
    security_opt: ["no-new-privileges:true"]

volumes:
  fieldbridge:
  mosquitto:
  homeassistant:
