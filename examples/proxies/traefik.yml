# Rowfence on port 8080 and your front end on port 3000, behind one address. Run `traefik --configFile=traefik.yml`
# in this folder, and add your certificate resolver. docs/proxies.md has Rowfence's own settings.
entryPoints:
  web:
    address: ":8000"
    transport:
      respondingTimeouts:
        # By default a whole upload must arrive within a minute.
        readTimeout: 15m

providers:
  file:
    filename: traefik-routes.yml

global:
  checkNewVersion: false
  sendAnonymousUsage: false
