# Three workers. Put in your image, your brokers and your model, and create the secret first:
#   kubectl create secret generic semastream --from-literal=SEMASTREAM_REDIS__URL=redis://redis:6379/0 \
#       --from-literal=SEMASTREAM_HTTP__TOKEN=...
apiVersion: v1
kind: ConfigMap
metadata:
  name: semastream
data:
  config.toml: |
    [kafka]
    bootstrap_servers = "kafka:9092"

    [models.weight]
    formula = "kg ~ height + (1 | person)"
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: semastream
spec:
  replicas: 3
  strategy:
    rollingUpdate: { maxSurge: 1, maxUnavailable: 0 }
  selector:
    matchLabels: { app.kubernetes.io/name: semastream }
  template:
    metadata:
      labels: { app.kubernetes.io/name: semastream }
      annotations: { prometheus.io/scrape: "true", prometheus.io/port: "9108" }
    spec:
      automountServiceAccountToken: false
      # Otherwise the Service below would put SEMASTREAM_PORT and the like among the worker's settings.
      enableServiceLinks: false
      terminationGracePeriodSeconds: 45
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: worker
          image: semastream:0.3.0
          envFrom:
            - secretRef: { name: semastream }
          ports:
            - { name: http, containerPort: 9108 }
          startupProbe:
            httpGet: { path: /healthz, port: http }
            periodSeconds: 2
            failureThreshold: 60
          livenessProbe:
            httpGet: { path: /healthz, port: http }
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: { path: /readyz, port: http }
            timeoutSeconds: 5
          resources:
            requests: { cpu: "1", memory: 1Gi }
            limits: { memory: 1Gi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: config, mountPath: /etc/semastream, readOnly: true }
      volumes:
        - name: config
          configMap: { name: semastream }
---
apiVersion: v1
kind: Service
metadata:
  name: semastream
spec:
  selector: { app.kubernetes.io/name: semastream }
  ports:
    - { name: http, port: 9108, targetPort: http }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: semastream
spec:
  maxUnavailable: 1
  # While Kafka or Redis is away no worker is ready, and the budget would otherwise block every node's drain.
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: { app.kubernetes.io/name: semastream }
