<?xml version="1.0" encoding="UTF-8"?>
<!-- An MCPTT client that reports that it listens, and that the bearer is being suspended. -->
<scenario name="report">
  <send retrans="500"><![CDATA[

    MESSAGE sip:mbms@example.org SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
    Max-Forwards: 70
    From: <sip:anonymous@anonymous.invalid>;tag=[pid]
    To: <sip:mbms@example.org>
    Call-ID: [call_id]
    CSeq: 1 MESSAGE
    P-Asserted-Identity: <tel:+15550100>, "Alice" <sip:phone@IMS.example.org>
    Content-Type: application/vnd.3gpp.mcptt-mbms-usage-info+xml
    Content-Length: [len]

    <u:mcptt-mbms-usage-info xmlns:u="urn:3gpp:ns:mcpttMbmsUsage:1.0">
    <u:mbms-listening-status>
    <u:mbms-listening-status>listening</u:mbms-listening-status>
    <u:general-purpose>true</u:general-purpose>
    <u:TMGI>00000100F110</u:TMGI>
    </u:mbms-listening-status>
    <u:mbms-suspension-status>
    <u:mbms-suspension-status>suspending</u:mbms-suspension-status>
    <u:suspended-TMGI>000001</u:suspended-TMGI>
    </u:mbms-suspension-status>
    <u:version>1</u:version>
    </u:mcptt-mbms-usage-info>
  ]]></send>
  <recv response="200"/>
</scenario>
