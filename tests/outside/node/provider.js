// A real OpenID Connect provider on loopback. It signs in whoever the test names in x-login, and
// POST /mint signs the claims sent, as a front end's token. Arguments: its port and the redirect URI.
import { generateKeyPairSync, randomUUID, sign } from "node:crypto";
import { createServer } from "node:http";
import { json } from "node:stream/consumers";
import Provider from "oidc-provider";

const [port, redirect] = process.argv.slice(2);
const issuer = `http://127.0.0.1:${port}`;
const { privateKey } = generateKeyPairSync("rsa", { modulusLength: 2048 });
const kid = randomUUID();

const provider = new Provider(issuer, {
  clients: [{ client_id: "portal", client_secret: "shared", redirect_uris: [redirect] }],
  jwks: { keys: [{ ...privateKey.export({ format: "jwk" }), kid }] },
  cookies: { keys: ["test"] },
  pkce: { required: () => true },
  features: { devInteractions: { enabled: false } },
  claims: { email: ["email", "email_verified"], profile: ["name"] },
  ttl: { AccessToken: 60, Grant: 60, IdToken: 60, Interaction: 60, Session: 60 },
  findAccount: (_, id) => ({ accountId: id, claims: () => ({ sub: id, email: id, email_verified: true, name: "From the provider" }) }),
});

const encode = (value) => Buffer.from(JSON.stringify(value)).toString("base64url");
const serve = provider.callback();
createServer(async (request, response) => {
  if (request.url === "/mint") {
    const now = Math.floor(Date.now() / 1000);
    const signed = `${encode({ alg: "RS256", kid })}.${encode({ iss: issuer, aud: "portal", iat: now, exp: now + 60, ...(await json(request)) })}`;
    response.end(`${signed}.${sign("sha256", Buffer.from(signed), privateKey).toString("base64url")}`);
  } else if (request.url.startsWith("/interaction/")) {
    const accountId = request.headers["x-login"];
    const grant = new provider.Grant({ accountId, clientId: "portal" });
    grant.addOIDCScope("openid email profile");
    await provider.interactionFinished(request, response, { login: { accountId }, consent: { grantId: await grant.save() } });
  } else {
    serve(request, response);
  }
}).listen(Number(port), "127.0.0.1");
