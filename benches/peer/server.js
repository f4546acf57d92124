// PostGraphile as its production guide has it: no GraphiQL and no watching, a process for each core,
// and a JWT whose claims become pgSettings. Arguments: a Postgres URL, a port, the JWT's secret,
// and the schema and the role, unless they are a customer's.
import cluster from "node:cluster";
import { createSecretKey } from "node:crypto";
import { createServer } from "node:http";
import { availableParallelism } from "node:os";
import jwt from "jsonwebtoken";
import pg from "pg";
import { postgraphile } from "postgraphile";
import { makePgService } from "postgraphile/adaptors/pg";
import { grafserv } from "postgraphile/grafserv/node";
import { PostGraphileAmberPreset } from "postgraphile/presets/amber";

const [connectionString, port, secret, schema = "peer", role = "peer_customer"] = process.argv.slice(2);
const workers = availableParallelism();

if (cluster.isPrimary) {
  for (let count = 0; count < workers; count++) cluster.fork();
} else {
  // Given a string, jsonwebtoken would derive this again for each request.
  const key = createSecretKey(Buffer.from(secret));
  const pool = new pg.Pool({ connectionString, max: Math.ceil(16 / workers), idleTimeoutMillis: 0 });
  const server = createServer();
  await postgraphile({
    extends: [PostGraphileAmberPreset],
    pgServices: [makePgService({ pool, schemas: [schema], pubsub: false })],
    grafserv: { graphiql: false, watch: false },
    grafast: {
      context(request) {
        const claims = jwt.verify(request.node.req.headers.authorization.slice(7), key, { algorithms: ["HS256"] });
        return { pgSettings: { role, "jwt.claims.org_id": claims.org, "jwt.claims.party_id": claims.party } };
      },
    },
  })
    .createServ(grafserv)
    .addTo(server);
  server.listen(Number(port), "127.0.0.1");
}
