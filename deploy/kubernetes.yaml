# Shards of one bridge, against your own broker: see docs/shards.md. It needs Kubernetes 1.28 or newer.
#
# Set `image`, the broker and the devices below. Then:
#
#   kubectl create secret generic fieldbridge --from-env-file=FILE   # MQTT_PASSWORD=… and PROMETHEUS_PASSWORD=…
#   kubectl apply -f kubernetes.yaml
#
# To change the number of shards, set `replicas` and the label `shards` to it. Then:
#
#   kubectl delete statefulset fieldbridge --cascade=foreground      # waits for every pod to end; the volumes stay
#   kubectl apply -f kubernetes.yaml
#
# Pods with different numbers must never run together: two would serve one device, and run each of its commands twice.
# So the number is part of the selector, which Kubernetes refuses to change, and a rolling update cannot mix them.
# For the same reason, never force the deletion of a pod whose node may still run.
# Do not use `kubectl scale` or an autoscaler: a further pod exits, and the devices of a missing one go unserved.

apiVersion: v1
kind: ConfigMap
metadata:
  name: fieldbridge
data:
  # Changes to devices and users reach the running pods. Others need `kubectl rollout restart statefulset fieldbridge`.
  fieldbridge.toml: |
    data_dir = "/var/lib/fieldbridge"

    [mqtt]
    url = "mqtt://broker.example:1883"
    username = "bridge"
    password = "${MQTT_PASSWORD}"

    [web]
    listen = "0.0.0.0:8080"

    # Each shard would show only its own devices.
    [opcua]
    enabled = false

    [users.prometheus]
    password = "${PROMETHEUS_PASSWORD}"

    # A pod's own time zone is UTC, so give each device its `timezone`.
    #[devices.boiler]
    #kind = "uvp280"
    #address = "192.168.1.3"
    #timezone = "Asia/Yekaterinburg"
---
apiVersion: v1
kind: Service
metadata:
  name: fieldbridge
spec:
  clusterIP: None
  # A shard is not ready while its disk fails, or for a minute after it drops an event. It still works, so uploads,
  # clients and Prometheus must still reach it. Any other Service for these pods needs this line too.
  publishNotReadyAddresses: true
  selector:
    app.kubernetes.io/name: fieldbridge
  ports:
    - name: web
      port: 8080
      targetPort: web
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: fieldbridge
spec:
  replicas: 2
  selector:
    matchLabels: &labels
      app.kubernetes.io/name: fieldbridge
      shards: "2"
  serviceName: fieldbridge
  # No shard depends on another.
  podManagementPolicy: Parallel
  # A pod ends before its successor starts.
  updateStrategy:
    type: RollingUpdate
  template:
    metadata:
      labels: *labels
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 15
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        # Otherwise each start would open the private files to the group.
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: fieldbridge
          # Build it from deploy/Dockerfile, and push it to your registry.
          image: registry.example/fieldbridge:0.1.0
          args: [run, --config, /etc/fieldbridge/fieldbridge.toml, --watch, --shard, $(SHARD)/$(SHARDS), --log-format, json]
          env:
            - name: SHARD
              valueFrom:
                fieldRef:
                  fieldPath: metadata.labels['apps.kubernetes.io/pod-index']
            - name: SHARDS
              valueFrom:
                fieldRef:
                  fieldPath: metadata.labels['shards']
          envFrom:
            - secretRef:
                name: fieldbridge
          ports:
            - name: web
              containerPort: 8080
          # No probe depends on a device or the broker. Those that kill ask for the console's page, not /healthz:
          # while that fails the journal is in memory only, where a restart would lose it.
          startupProbe:
            httpGet: {path: /, port: web}
            periodSeconds: 2
            failureThreshold: 150
          livenessProbe:
            httpGet: {path: /, port: web}
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /healthz, port: web}
            timeoutSeconds: 5
          # For about 500 devices: see docs/shards.md. A limit on CPU would only delay polls.
          resources:
            requests: {cpu: 300m, memory: 192Mi}
            limits: {memory: 512Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            # With a subPath, the file would never be updated.
            - {name: config, mountPath: /etc/fieldbridge, readOnly: true}
            - {name: data, mountPath: /var/lib/fieldbridge}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: config
          configMap:
            name: fieldbridge
        - name: tmp
          emptyDir: {}
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        # A block device: the journal is SQLite, which is not safe on NFS.
        accessModes: [ReadWriteOnce]
        resources:
          requests:
            # Twice the journal's `max_size`.
            storage: 2Gi
