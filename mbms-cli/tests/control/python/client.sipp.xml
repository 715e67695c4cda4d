<?xml version="1.0" encoding="UTF-8"?>
<!-- An MCPTT client that takes one announcement, and checks the headers of TS 24.379 14.2.2.2. -->
<scenario name="announcement">
  <recv request="MESSAGE">
    <action>
      <ereg search_in="hdr" header="Accept-Contact:" check_it="true" assign_to="1"
            regexp="\*;\+g\.3gpp\.icsi-ref=.urn%3Aurn-7%3A3gpp-service\.ims\.icsi\.mcptt.;require;explicit"/>
      <ereg search_in="hdr" header="P-Asserted-Service:" check_it="true" assign_to="1"
            regexp="urn:urn-7:3gpp-service\.ims\.icsi\.mcptt"/>
      <ereg search_in="hdr" header="P-Asserted-Identity:" check_it="true" assign_to="1"
            regexp="sip:mbms@example\.org"/>
      <ereg search_in="body" check_it="true" assign_to="1" regexp="TMGI.00000100f110"/>
    </action>
  </recv>
  <send><![CDATA[

    SIP/2.0 200 OK
    [last_Via:]
    [last_From:]
    [last_To:];tag=[pid]
    [last_Call-ID:]
    [last_CSeq:]
    Content-Length: 0

  ]]></send>
</scenario>
