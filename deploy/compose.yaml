# Put bandwatch.yaml and the files it names in ./config, set the three variables, and run one of
#   docker compose --profile cpu up
#   docker compose --profile gpu up
x-monitor: &monitor
  command:
    - run
    - --config=/config/bandwatch.yaml
    - --connect=${BANDWATCH_SENDER:?give the sender's tcp:// address}
    - --out=/data/run.h5
    - --resume
    # All of the container's addresses; the host publishes the port on its loopback only.
    - --address=0.0.0.0
  environment:
    BANDWATCH_VIEW_TOKEN: ${BANDWATCH_VIEW_TOKEN:?give a token for viewing}
    BANDWATCH_CONTROL_TOKEN: ${BANDWATCH_CONTROL_TOKEN:?give a token for control}
  ports:
    - 127.0.0.1:5006:5006
  volumes:
    - ./config:/config:ro
    - runs:/data
    - kernels:/cache
  restart: unless-stopped
  stop_grace_period: 60s

services:
  monitor:
    <<: *monitor
    profiles: [cpu]
    build: {context: .., dockerfile: deploy/Containerfile, target: cpu}
  monitor-gpu:
    <<: *monitor
    profiles: [gpu]
    build: {context: .., dockerfile: deploy/Containerfile, target: gpu}
    deploy:
      resources:
        reservations:
          devices:
            - {driver: nvidia, count: 1, capabilities: [gpu]}

volumes:
  runs:
  kernels:
