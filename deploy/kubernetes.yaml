# Three caching proxies in front of one origin. First:
#   kubectl create secret generic cluster-cache \
#     --from-literal=secret="$(openssl rand -hex 32)" --from-literal=admin-token="$(openssl rand -hex 32)"
apiVersion: v1
kind: Service
metadata:
  name: cluster-cache
spec:
  selector:
    app: cluster-cache
  ports:
    - name: http
      port: 80
      targetPort: http
---
# Members find each other here. A pod must be listed before it is ready, to take its share back.
apiVersion: v1
kind: Service
metadata:
  name: cluster-cache-peers
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector:
    app: cluster-cache
  ports:
    - name: peer
      port: 7000
---
# A StatefulSet keeps each pod's name, which is its id and so its place on the ring.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: cluster-cache
spec:
  serviceName: cluster-cache-peers
  replicas: 3
  minReadySeconds: 10
  selector:
    matchLabels:
      app: cluster-cache
  template:
    metadata:
      labels:
        app: cluster-cache
    spec:
      # More than --shutdown-delay and --shutdown-timeout together.
      terminationGracePeriodSeconds: 30
      automountServiceAccountToken: false
      enableServiceLinks: false
      containers:
        - name: cluster-cache
          image: cluster-cache:0.1.0
          args:
            - serve
            - --origin=http://origin:8080
            - --preserve-host
            - --listen=0.0.0.0:8080
            - --peer-listen=0.0.0.0:7000
            - --peers-dns=cluster-cache-peers
            - --admin-listen=0.0.0.0:6001
            - --secret-file=/secrets/secret
            - --admin-token-file=/secrets/admin-token
            - --memory=256MiB
            - --threads=2
            - --log-format=json
            - --shutdown-delay=5s
            - --shutdown-timeout=20s
          ports:
            - name: http
              containerPort: 8080
            - name: peer
              containerPort: 7000
            - name: admin
              containerPort: 6001
          readinessProbe:
            httpGet:
              path: /readyz
              port: admin
            periodSeconds: 2
          livenessProbe:
            httpGet:
              path: /healthz
              port: admin
          resources:
            requests:
              cpu: 500m
              memory: 384Mi
            limits:
              memory: 640Mi
          securityContext:
            runAsNonRoot: true
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities:
              drop: [ALL]
          volumeMounts:
            - name: secrets
              mountPath: /secrets
              readOnly: true
      volumes:
        - name: secrets
          secret:
            secretName: cluster-cache
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: cluster-cache
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      app: cluster-cache
