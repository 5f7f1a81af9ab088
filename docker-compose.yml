# A trial cluster on one machine. The keys are dummies, and the ports are open to this host only.
#   docker compose up --build --scale worker=4 --exit-code-from job
x-s3: &s3
  AWS_ACCESS_KEY_ID: streamcit
  AWS_SECRET_ACCESS_KEY: streamcit-secret
  AWS_DEFAULT_REGION: us-east-1
  AWS_ENDPOINT_URL: http://s3:8333
  AWS_EC2_METADATA_DISABLED: "true"

services:
  s3:
    image: chrislusf/seaweedfs:4.18
    entrypoint: [weed]
    command:
      - mini
      - -dir=/data
      - -ip=127.0.0.1
      - -ip.bind=0.0.0.0
      - -s3.port=8333
      - -master.telemetry=false
      - -webdav=false
      - -admin.ui=false
      - -s3.port.iceberg=0
    environment: *s3
    ports: ["127.0.0.1:8333:8333"]

  scheduler:
    build: .
    command: [dask, scheduler, --host, 0.0.0.0, --port, "8786", --no-dashboard, --dashboard-address, "127.0.0.1:0"]
    environment: *s3
    ports: ["127.0.0.1:8786:8786"]

  worker:
    build: .
    command: [dask, worker, "tcp://scheduler:8786", --nthreads, "1", --no-dashboard, --dashboard-address, "127.0.0.1:0"]
    environment: *s3
    depends_on: [scheduler, s3]
    deploy:
      replicas: 2

  job:
    build: .
    command: [python, examples/s3_cluster.py, --scheduler, "tcp://scheduler:8786"]
    environment: *s3
    depends_on: [worker]
