# Three nodes of an app that has the layer, here examples/shop. Build its image with the crate's
# features `admin` and `dns`. First:
#   kubectl create secret generic shop \
#     --from-literal=secret="$(openssl rand -hex 32)" --from-literal=admin-token="$(openssl rand -hex 32)"
apiVersion: v1
kind: Service
metadata:
  name: shop
spec:
  selector: {app: shop}
  ports:
    - {name: http, port: 80, targetPort: http}
---
# Members find each other here. A pod must be listed before it is ready, to take its share back.
apiVersion: v1
kind: Service
metadata:
  name: shop-peers
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {app: shop}
  ports:
    - {name: peer, port: 7000}
---
# The example's stand-in for a database. The cache itself needs no volume.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: shop-data
spec:
  accessModes: [ReadWriteMany]
  resources:
    requests: {storage: 1Gi}
---
# A StatefulSet keeps each pod's name, which is its id and so its place on the ring.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: shop
spec:
  serviceName: shop-peers
  replicas: 3
  minReadySeconds: 10
  selector:
    matchLabels: {app: shop}
  template:
    metadata:
      labels: {app: shop}
    spec:
      # More than the shutdown's delay and its timeout of 20 s together.
      terminationGracePeriodSeconds: 30
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext: {runAsNonRoot: true, runAsUser: 65532, fsGroup: 65532}
      containers:
        - name: shop
          image: shop:0.1.0
          env:
            - {name: LISTEN, value: "0.0.0.0:3000"}
            - {name: DATA, value: /data}
            - {name: CLUSTER_CACHE_PEER_LISTEN, value: "0.0.0.0:7000"}
            - {name: CLUSTER_CACHE_PEERS_DNS, value: shop-peers}
            - {name: CLUSTER_CACHE_SECRET_FILE, value: /secrets/secret}
            - {name: CLUSTER_CACHE_ADMIN_LISTEN, value: "0.0.0.0:6001"}
            - {name: CLUSTER_CACHE_ADMIN_TOKEN_FILE, value: /secrets/admin-token}
            - {name: CLUSTER_CACHE_SHUTDOWN_DELAY, value: 5s}
          ports:
            - {name: http, containerPort: 3000}
            - {name: peer, containerPort: 7000}
            - {name: admin, containerPort: 6001}
          readinessProbe:
            httpGet: {path: /readyz, port: admin}
            periodSeconds: 2
          livenessProbe:
            httpGet: {path: /healthz, port: admin}
          volumeMounts:
            - {name: secrets, mountPath: /secrets, readOnly: true}
            - {name: data, mountPath: /data}
      volumes:
        - name: secrets
          secret: {secretName: shop}
        - name: data
          persistentVolumeClaim: {claimName: shop-data}
