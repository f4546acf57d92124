// A provider that says whatever a test tells it to, for the shapes that real ones have. Arguments: its port, the
// ways of taking a client's secret that it advertises, and the one that it accepts. POST /mint takes
// {alg, claims, userinfo}, and gives a token and an access token. The access token also works as a code.
import { constants, generateKeyPairSync, randomUUID, sign } from "node:crypto";
import { createServer } from "node:http";
import { json, text } from "node:stream/consumers";

const [port, advertised, accepted] = process.argv.slice(2);
const issuer = `http://127.0.0.1:${port}`;
const keys = {
  rsa: generateKeyPairSync("rsa", { modulusLength: 2048 }),
  ES256: generateKeyPairSync("ec", { namedCurve: "P-256" }),
  ES384: generateKeyPairSync("ec", { namedCurve: "P-384" }),
  ES512: generateKeyPairSync("ec", { namedCurve: "P-521" }),
  EdDSA: generateKeyPairSync("ed25519"),
};
const minted = new Map();
const encode = (value) => Buffer.from(JSON.stringify(value)).toString("base64url");

function mint({ alg = "RS256", claims, userinfo }) {
  const [kid, now] = [alg in keys ? alg : "rsa", Math.floor(Date.now() / 1000)];
  const signed = `${encode({ alg, kid, typ: "JWT" })}.${encode({ iss: issuer, aud: "portal", iat: now, exp: now + 60, ...claims })}`;
  const pss = alg.startsWith("PS") && { padding: constants.RSA_PKCS1_PSS_PADDING, saltLength: constants.RSA_PSS_SALTLEN_DIGEST };
  const key = { key: keys[kid].privateKey, dsaEncoding: "ieee-p1363", ...pss };
  const signature = sign(alg === "EdDSA" ? null : `sha${alg.slice(2)}`, Buffer.from(signed), key);
  const answer = { token: `${signed}.${signature.toString("base64url")}`, accessToken: randomUUID() };
  minted.set(answer.accessToken, { ...answer, userinfo });
  return answer;
}

async function answer(request) {
  if (request.url === "/mint") return [200, mint(await json(request))];
  if (request.url === "/keys") {
    return [200, { keys: Object.entries(keys).map(([kid, pair]) => ({ ...pair.publicKey.export({ format: "jwk" }), kid, use: "sig" })) }];
  }
  if (request.url === "/userinfo") {
    const userinfo = minted.get(request.headers.authorization.slice(7))?.userinfo;
    return userinfo ? [200, userinfo] : [401, {}];
  }
  if (request.url === "/token") {
    const form = new URLSearchParams(await text(request));
    const isKnown = accepted === "post"
      ? form.get("client_secret") === "sh@red" && !request.headers.authorization
      : request.headers.authorization === `Basic ${btoa("portal:sh%40red")}`;
    if (!isKnown) return [401, { error: "invalid_client" }];
    const { token, accessToken } = minted.get(form.get("code"));
    return [200, { id_token: token, access_token: accessToken, token_type: "Bearer" }];
  }
  return [200, {
    issuer,
    authorization_endpoint: `${issuer}/authorize`,
    token_endpoint: `${issuer}/token`,
    userinfo_endpoint: `${issuer}/userinfo`,
    jwks_uri: `${issuer}/keys`,
    response_types_supported: ["code"],
    subject_types_supported: ["public"],
    id_token_signing_alg_values_supported: ["RS256"],
    token_endpoint_auth_methods_supported: advertised.split(",").map((way) => `client_secret_${way}`),
  }];
}

createServer(async (request, response) => {
  const [status, body] = await answer(request);
  response.writeHead(status, { "content-type": "application/json" }).end(JSON.stringify(body));
}).listen(Number(port), "127.0.0.1");
