<?xml version="1.0" encoding="utf-8"?>
<!--
  The AVPs of TS 29.468 that Wireshark 4.0 lacks. Copy this file over diameter/Custom.xml in
  Wireshark's global configuration folder, or append its content to that file.

  3522 and 3523 have a prefix, since TS 29.061 gives their names to 924 and 925 too.
-->
<application id="16777335" name="3GPP MB2c" uri="http://www.3gpp.org/DynaReport/29468.htm">
  <avp name="Local-M1-Information" code="3518" mandatory="mustnot" vendor-bit="must" vendor-id="TGPP">
    <grouped>
      <gavp name="MBMS-eNB-IP-Multicast-Address"/>
      <gavp name="MBMS-eNB-IPv6-Multicast-Address"/>
      <gavp name="MB2C-MBMS-GW-SSM-IP-Address"/>
      <gavp name="MB2C-MBMS-GW-SSM-IPv6-Address"/>
      <gavp name="Common-Tunnel-Endpoint-Identifier"/>
    </grouped>
  </avp>
  <avp name="Local-MB2-U-Information" code="3519" mandatory="mustnot" vendor-bit="must" vendor-id="TGPP">
    <grouped>
      <gavp name="BMSC-Address"/>
      <gavp name="BMSC-Port"/>
    </grouped>
  </avp>
  <avp name="MBMS-eNB-IP-Multicast-Address" code="3520" mandatory="mustnot" vendor-bit="must" vendor-id="TGPP">
    <type type-name="IPAddress"/>
  </avp>
  <avp name="MBMS-eNB-IPv6-Multicast-Address" code="3521" mandatory="mustnot" vendor-bit="must" vendor-id="TGPP">
    <type type-name="IPAddress"/>
  </avp>
  <avp name="MB2C-MBMS-GW-SSM-IP-Address" code="3522" mandatory="mustnot" vendor-bit="must" vendor-id="TGPP">
    <type type-name="IPAddress"/>
  </avp>
  <avp name="MB2C-MBMS-GW-SSM-IPv6-Address" code="3523" mandatory="mustnot" vendor-bit="must" vendor-id="TGPP">
    <type type-name="IPAddress"/>
  </avp>
  <avp name="Common-Tunnel-Endpoint-Identifier" code="3524" mandatory="mustnot" vendor-bit="must" vendor-id="TGPP">
    <type type-name="OctetString"/>
  </avp>
  <avp name="FEC-Request" code="3525" mandatory="mustnot" vendor-bit="must" vendor-id="TGPP">
    <type type-name="OctetString"/>
  </avp>
  <avp name="ROHC-Request" code="3526" mandatory="mustnot" vendor-bit="must" vendor-id="TGPP">
    <grouped>
      <gavp name="Flow-Description"/>
      <gavp name="ROHC-Full-Header-Periodicity"/>
      <gavp name="ROHC-Profile"/>
    </grouped>
  </avp>
  <avp name="ROHC-Full-Header-Periodicity" code="3527" mandatory="mustnot" vendor-bit="must" vendor-id="TGPP">
    <type type-name="Float32"/>
  </avp>
  <avp name="ROHC-Profile" code="3528" mandatory="mustnot" vendor-bit="must" vendor-id="TGPP">
    <type type-name="Unsigned32"/>
    <enum name="RTP/UDP/IP" code="1"/>
    <enum name="UDP/IP" code="2"/>
    <enum name="ROHCv2 RTP/UDP/IP" code="257"/>
    <enum name="ROHCv2 UDP/IP" code="258"/>
  </avp>
  <avp name="Userplane-Protocol-Result" code="3529" mandatory="mustnot" vendor-bit="must" vendor-id="TGPP">
    <grouped>
      <gavp name="Flow-Description"/>
      <gavp name="ROHC-Result"/>
      <gavp name="FEC-Result"/>
    </grouped>
  </avp>
  <avp name="ROHC-Result" code="3530" mandatory="mustnot" vendor-bit="must" vendor-id="TGPP">
    <type type-name="Unsigned32"/>
  </avp>
  <avp name="FEC-Result" code="3531" mandatory="mustnot" vendor-bit="must" vendor-id="TGPP">
    <type type-name="Unsigned32"/>
  </avp>
  <avp name="ROHC-Max-CID" code="3532" mandatory="mustnot" vendor-bit="must" vendor-id="TGPP">
    <type type-name="Unsigned32"/>
  </avp>
  <avp name="MBMS-Bearer-Event-Diagnostic-Info" code="3533" mandatory="mustnot" vendor-bit="must" vendor-id="TGPP">
    <type type-name="Enumerated"/>
    <enum name="TMGI expired" code="0"/>
    <enum name="Gateway not established" code="1"/>
    <enum name="Transient SGmb path failure" code="2"/>
    <enum name="Lasting SGmb path failure" code="3"/>
    <enum name="Gateway user-plane failure" code="4"/>
    <enum name="Gateway permanent error" code="5"/>
    <enum name="Gateway transient error" code="6"/>
  </avp>
</application>

<!-- Two of TS 29.061 that Wireshark has: the first without HEARTBEAT, the second as an Address. -->
<application id="16777292" name="3GPP SGmb" uri="http://www.3gpp.org/DynaReport/29061.htm">
  <avp name="MBMS-StartStop-Indication" code="902" mandatory="must" vendor-bit="must" vendor-id="TGPP">
    <type type-name="Enumerated"/>
    <enum name="START" code="0"/>
    <enum name="STOP" code="1"/>
    <enum name="UPDATE" code="2"/>
    <enum name="HEARTBEAT" code="3"/>
  </avp>
  <avp name="MBMS-GW-SSM-IP-Address" code="924" mandatory="mustnot" vendor-bit="must" vendor-id="TGPP">
    <type type-name="OctetString"/>
  </avp>
</application>
