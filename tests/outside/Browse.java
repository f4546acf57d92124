import java.sql.DriverManager;

/** Does what a BI tool does with a new connection, and prints each table with its row count. */
class Browse {
    public static void main(String[] arguments) throws Exception {
        try (var connection = DriverManager.getConnection(arguments[0], arguments[1], arguments[2])) {
            var metadata = connection.getMetaData();
            var tables = metadata.getTables(null, null, "%", new String[] {"TABLE", "VIEW"});
            while (tables.next()) {
                String schema = tables.getString("TABLE_SCHEM");
                String name = tables.getString("TABLE_NAME");
                var columns = metadata.getColumns(null, schema, name, "%");
                while (columns.next()) {
                    if (columns.getString("REMARKS") == null) {
                        throw new AssertionError(name + "." + columns.getString("COLUMN_NAME"));
                    }
                }
                metadata.getPrimaryKeys(null, schema, name).close();
                metadata.getImportedKeys(null, schema, name).close();
                var rows = connection.createStatement().executeQuery("select * from " + schema + "." + name);
                int count = 0;
                while (rows.next()) {
                    count++;
                }
                System.out.println(schema + "." + name + " " + count);
            }
        }
    }
}
