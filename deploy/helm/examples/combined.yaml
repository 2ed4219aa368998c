# Both roles in each replica, on the database of cloudnative-pg.yaml, behind a core outside the cluster.
settings:
  domain: mc.example.org
  sip:
    outbound: ["sip:scscf.ims.example.org;transport=tcp;lr"]
    trusted_peers: [198.51.100.0/28, 198.51.100.77]
  auth:
    issuer: https://idms.example.org
    jwks_url: https://idms.example.org/jwks
database: {secretName: mcalert-db-app, key: uri}
